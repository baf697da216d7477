package keeper

import (
	"testing"
	"time"
)

func TestIsRecent(t *testing.T) {
	sealed := time.Now()
	for name, c := range map[string]struct {
		network, local time.Duration // since the slot
		want           bool
	}{
		"the peers' clocks are fast":               {time.Hour, time.Second, true},
		"this machine's clock is fast":             {time.Second, time.Hour, true},
		"this machine's clock is slow":             {time.Second, -time.Hour, true},
		"the ledger stands still":                  {time.Hour, time.Hour, false},
		"the ledger stands still, by a slow clock": {time.Hour, -time.Hour, false},
	} {
		t.Run(name, func(t *testing.T) {
			if got := isRecent(sealed, sealed.Add(c.network), sealed.Add(c.local), time.Minute); got != c.want {
				t.Errorf("got %t", got)
			}
		})
	}
}
