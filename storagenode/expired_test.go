package storagenode

import (
	"errors"
	"os"
	"testing"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
)

func TestAnExpiredDealsChunksAreKeptForAWhile(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 2)
	b.holding(labels, 3)
	b.chain.Run(2+keptSlots, "a")
	b.wantHeld(b.swept(), labels, 2)
	b.chain.Run(1)
	b.wantHeld(b.swept(), labels, 0)
}

func TestARevivalThatHasBegunOutlastsTheGrace(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 1).Union(sim.Extent("y", 1))
	b.holding(labels, 3)
	b.chain.Run(2+keptSlots, "a")
	must.Get(b.swept().missing(t.Context(), sim.ID("client"), p2p.MissingRequest{Access: b.access, Labels: labels[:1]}))
	b.chain.Run(1)
	b.wantHeld(b.swept(), labels, 2)
}

func TestLostHoldsDoNotCostADealItsGrace(t *testing.T) {
	b := newBench(t)
	b.holding(sim.Extent("x", 1), 3)
	if err := os.RemoveAll(b.dirs.holds()); err != nil {
		t.Fatal(err)
	}
	b.swept()
	if b.chain.Run(3, "a"); !b.swept().shelf(b.access.Shelf.ID()).expiry.kept {
		t.Fatal("the node has forgotten whose the shelf is")
	}
}

func TestAVolumeStoredAnewTakesItsOwnRoomOnlyIfItMust(t *testing.T) {
	for capacity, held := range map[uint64]uint64{0: 1, 1: 0} {
		labels := sim.Extent("x", 1)
		n, old, recent := expiredTwo(t, labels)
		n.config.Capacity = capacity * n.Status().Used
		if err := recent.upload(n, nil); err != nil {
			t.Fatal(err)
		}
		recent.wantHeld(n, labels, held)
		old.wantHeld(n, labels, 1)
	}
}

func TestAReleaseCannotBreakAPromise(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 1)
	b.holding(labels, 3)
	b.chain.Run(4, "a")
	n := b.swept()
	if err := b.sign(n, b.update(labels)); err != nil {
		t.Fatal(err)
	}
	for _, n := range []*Node{n, b.swept()} {
		if _, err := n.release(t.Context(), sim.ID("client"), b.access); !errors.Is(err, p2p.Conflict) {
			t.Error(err)
		}
		n.sweepAll(t.Context(), b.chain.State)
		b.wantHeld(n, labels, 1)
	}
}

// Node b's deal goes on throughout, unless the volume is removed.
func TestOnlyADealThatRanOutIsKept(t *testing.T) {
	type deals = map[string]ledger.Labels
	labels, other := sim.Extent("x", 1), sim.Extent("b", 1)
	for name, test := range map[string]struct {
		before, after deals // updates on either side of slot 6, where the deal ends
		held          uint64
	}{
		"it ran out":                 {nil, nil, 1},
		"and the volume went on":     {nil, deals{"b": other}, 1},
		"and the volume was removed": {nil, deals{"b": nil}, 0},
		"it was closed":              {deals{"a": nil}, nil, 0},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			running := b.holding(labels, 6)
			update := b.chain.Update("v", 6, deals{"a": labels, "b": other})
			for i := range update {
				if update[i].Terms.Provider == sim.ID("b") {
					update[i].Terms.End = 9999
				}
			}
			b.chain.Sign(update)
			b.chain.Admit(update)
			for _, next := range []deals{test.before, test.after} {
				if next != nil {
					b.chain.Admit(b.chain.Update("v", 9999, next))
				}
				b.chain.Run(6, "a", "b")
			}
			// This one's stored ledger is behind, so it can tell only a removal.
			if running.sweepAll(t.Context(), b.chain.State); name != "and the volume was removed" {
				b.wantHeld(running, labels, 1)
			} else {
				b.wantHeld(running, labels, 0)
			}
			b.wantHeld(b.swept(), labels, test.held)
		})
	}
}

func TestAClosedDealIsFreedBeforeTheLedgerIsStored(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 1)
	n := b.holding(labels, 99)
	b.chain.Admit(b.chain.Update("v", 99, map[string]ledger.Labels{"a": nil, "b": labels}))
	n.sweepAll(t.Context(), b.chain.State)
	b.wantHeld(n, labels, 0)
}

// expiredTwo has the deals for the volumes old and new run out, in that order.
func expiredTwo(t *testing.T, labels ledger.Labels) (n *Node, old, recent *bench) {
	b := newBench(t)
	benches := []bench{*b, *b}
	for i, name := range []string{"old", "new"} {
		benches[i].access.Shelf.Volume = sim.Volume(name)
		if err := benches[i].upload(b.swept(), labels); err != nil {
			t.Fatal(err)
		}
		b.chain.Admit(b.chain.Update(name, uint64(3+i), map[string]ledger.Labels{"a": labels}))
	}
	b.chain.Run(4, "a")
	return b.swept(), &benches[0], &benches[1]
}

func TestTheLongestExpiredMakesRoomFirst(t *testing.T) {
	labels := sim.Extent("x", 1)
	n, old, recent := expiredTwo(t, labels)
	n.config.Capacity = n.Status().Used
	if status := n.Status(); status.Expired == 0 || status.Free != status.Expired || must.Get(n.offer(t.Context(), sim.ID("client"), sim.ID("owner"))).Free != status.Free {
		t.Fatalf("%+v", status)
	}
	if err := n.reserve(nil, 1); err != nil {
		t.Fatal(err)
	}
	old.wantHeld(n, labels, 0)
	recent.wantHeld(n, labels, 1)

	// Its owner has begun to revive the other.
	must.Get(n.missing(t.Context(), sim.ID("client"), p2p.MissingRequest{Access: recent.access, Labels: labels}))
	if err := n.reserve(nil, n.config.Capacity); !errors.Is(err, p2p.Full) {
		t.Fatal(err)
	}
	recent.wantHeld(n, labels, 1)
	recent.chain.Run(15)
	n.sweepAll(t.Context(), recent.chain.State)
	if !n.shelf(recent.access.Shelf.ID()).expiry.kept {
		t.Fatal("a revival that was given up cost the shelf its grace")
	}
}

func TestOnlyItsOwnerReleasesAShelfAndOnlyOnceItHasExpired(t *testing.T) {
	labels := sim.Extent("x", 1)
	n, old, recent := expiredTwo(t, labels)
	if _, err := n.release(t.Context(), sim.ID("stranger"), old.access); !errors.Is(err, p2p.Denied) {
		t.Error(err)
	}
	old.wantHeld(n, labels, 1)
	// A check has placed holds.
	must.Get(n.missing(t.Context(), sim.ID("client"), p2p.MissingRequest{Access: old.access, Labels: labels}))
	must.Get(n.release(t.Context(), sim.ID("client"), old.access))
	old.wantHeld(n, labels, 0)

	early := must.Get(recent.start(durable.Disk{}, 3))
	if _, err := early.release(t.Context(), sim.ID("client"), recent.access); !errors.Is(err, p2p.Conflict) {
		t.Error(err)
	}
	recent.wantHeld(n, labels, 1)
}
