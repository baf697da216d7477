package units

import (
	"errors"
	"testing"
	"time"
)

func TestParseTerm(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"6mo": 186 * Day, "6 MO": 186 * Day, "1y6mo": Year + 186*Day, "6min": 6 * time.Minute,
		"1h30m": 90 * time.Minute, "1m30s": 90 * time.Second, "500ms": time.Second / 2,
	} {
		t.Run(text, func(t *testing.T) {
			if got, err := ParseTerm(text); err != nil || got != want {
				t.Errorf("got %v, %v", got, err)
			}
			if got, err := ParseDuration(text); err != nil || got != want {
				t.Errorf("as a duration: %v, %v", got, err)
			}
		})
	}
	for _, text := range []string{"6m", "6M", " 6 m", "1.5m", "1y6m", "2m3d", "1y2m3d4h", "1d30m"} {
		t.Run(text+" is ambiguous", func(t *testing.T) {
			if got, err := ParseTerm(text); !errors.Is(err, ErrAmbiguous) {
				t.Errorf("got %v, %v", got, err)
			}
		})
	}
}

func TestParseDurationTakesMForMinutes(t *testing.T) {
	if got, err := ParseDuration("5m"); err != nil || got != 5*time.Minute {
		t.Errorf("got %v, %v", got, err)
	}
}
