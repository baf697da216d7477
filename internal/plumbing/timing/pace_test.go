package timing

import (
	"errors"
	"testing"
	"time"
)

func TestPaceIgnoresNeighboursAndBursts(t *testing.T) {
	const own = sampleTime
	for name, takes := range map[string]func(run int) time.Duration{
		"an idle core": func(int) time.Duration { return own },
		"a sibling that is busy four runs in five": func(run int) time.Duration {
			return own + own*time.Duration(min(run%5, 1))
		},
		"a burst at the start": func(run int) time.Duration {
			if run < 20 {
				return own / 2
			}
			return own
		},
	} {
		var now time.Duration
		runs := 0
		got, err := pace(func() (time.Duration, error) { return now, nil }, 500*own, func() error {
			now += takes(runs)
			runs++
			return nil
		})
		if got != own || err != nil {
			t.Errorf("%s: %v, %v; want %v", name, got, err, own)
		}
	}
}

func TestPaceEndsWithAFailedRun(t *testing.T) {
	failure := errors.New("interrupted")
	if _, err := Pace(time.Hour, func() error { return failure }); !errors.Is(err, failure) {
		t.Error(err)
	}
}
