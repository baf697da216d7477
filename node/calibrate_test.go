//go:build linux || darwin

package node

import (
	"context"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
)

// crowded takes the work off its core now and then, as a busy machine does. The work consults it once a leaf.
type crowded struct {
	context.Context
	leaves int
	since  time.Time
}

func (c *crowded) Err() error {
	if c.leaves++; c.leaves%16 == 0 {
		time.Sleep(min(6*time.Since(c.since), 100*time.Millisecond))
		c.since = time.Now()
	}
	return nil
}

func TestABusyMachineFoundsANetworkWithAsMuchWork(t *testing.T) {
	t.Parallel()
	params := ledger.NewGenesis("test", time.Now(), time.Second, ledger.Identity{}).Work()
	idle := must.Get(calibrate(t.Context(), params, time.Second))
	busy := must.Get(calibrate(&crowded{Context: t.Context(), since: time.Now()}, params, time.Second))
	if busy < idle/3 {
		t.Errorf("%d leaves with a seventh of a core, and %d with all of it", busy, idle)
	}
}
