package storagenode

import (
	"context"
	"errors"
	"os"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func TestMissedSlotsComeFromTheLedger(t *testing.T) {
	b := newBench(t)
	c, both := b.chain, map[string]ledger.Labels{"a": sim.Extent("x", 1), "b": sim.Extent("x", 1)}
	ended, end := context.WithCancel(t.Context())
	end()
	want := func(when string, n *Node, batches []archive.Batch, missed uint64) {
		t.Helper()
		for _, batch := range batches {
			batch.Head = c.Head()
			b.want(when, n.config.Replica.Store.Append(batch), nil)
		}
		if n.keepTally(ended); n.Status().Missed != missed {
			t.Fatalf("%s: %d missed, not %d", when, n.Status().Missed, missed)
		}
	}
	c.Admit(c.Update("v", 999, both), c.Update("ends", 5, both))
	c.Run(1, "a", "b")
	stopped := len(c.Slots)
	n := must.Get(b.start(durable.Disk{}, stopped))
	want("before the first start", n, nil, 0)

	// During the outage one deal ends, and another comes and goes.
	down := c.Contents("a", "b")
	down.Updates = []ledger.Update{c.Update("brief", 4, both)}
	c.Push(c.State.Seal(down))
	c.Run(5, "a", "b")
	var missed uint64
	for _, slot := range c.Slots[stopped:] {
		missed += uint64(len(slot.Entries)) / 2
	}
	n = must.Get(b.start(durable.Disk{}, stopped))
	b.want("catching up", n.config.Replica.Store.Append(archive.Batch{Slots: c.Slots, Head: c.Head()}), nil)
	b.want("pruning", n.config.Replica.Store.Prune(c.State.Size()), nil)
	want("after an outage", n, nil, missed)

	n = must.Get(b.start(durable.Disk{}, 0))
	want("with the ledger lost", n, nil, missed)
	want("with it fetched again", n, []archive.Batch{{Slots: c.Slots}}, missed)

	c.Run(1, "b")
	outlines := len(c.Slots)
	c.Run(2, "a", "b")
	n = must.Get(b.start(durable.Disk{}, 0))
	want("after outlines", n, []archive.Batch{{Slots: c.Slots[:outlines], OutlinesOnly: true}, {Slots: c.Slots[outlines:]}}, missed+2)

	newer := codec.File[tally]{Kind: tallyFile.Kind, Version: tallyFile.Version + 1}.Encode(tally{})
	_, err := b.start(durable.Disk{}, 0)
	b.want("a restart", errors.Join(err, os.WriteFile(b.dirs.tally(), newer, 0o600)), nil)
	_, err = b.start(durable.Disk{}, 0)
	b.want("a newer file", err, codec.ErrNewer)
}
