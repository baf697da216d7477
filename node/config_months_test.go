package node

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
)

func TestSettingsRefuseABareM(t *testing.T) {
	for _, key := range []string{"max_term", "keep_history", "keep_expired", "scrub_every"} {
		t.Run(key, func(t *testing.T) {
			if err := new(Config).Set(key, "6m"); !errors.Is(err, units.ErrAmbiguous) {
				t.Errorf("6m gives %v", err)
			}
		})
	}
}

func TestParseConfigKeepsABareMAsMinutes(t *testing.T) {
	config, err := ParseConfig([]byte("max_term = '90m'\nkeep_expired = '6mo'\nscrub_every = '1d5m'\n"))
	if err != nil {
		t.Fatal(err)
	}
	got := []time.Duration{config.MaxTerm, config.KeepExpired, config.ScrubEvery}
	if !slices.Equal(got, []time.Duration{90 * time.Minute, 6 * units.Month, units.Day + 5*time.Minute}) {
		t.Errorf("got %v", got)
	}
	if !slices.Equal(config.ambiguous, []string{"max_term", "scrub_every"}) {
		t.Errorf("the keys to warn of are %q", config.ambiguous)
	}
}
