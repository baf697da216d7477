package storagenode

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
)

// A tally counts the entries that the ledger shows as missed by this node.
//
// It has a file of its own, so it neither falls nor counts a slot twice when
// the ledger is pruned, rebuilt or fetched again. Slots that the node only
// ever has as outlines show no entries, and add nothing.
type tally struct {
	_      struct{} `cbor:",toarray"`
	Missed uint64
	Next   uint64          // the first slot not counted
	Deals  []ledger.DealID // in force in that slot
}

var tallyFile = codec.File[tally]{Kind: "tally", Version: 1}

const (
	maxTallyBytes = 4 << 20
	// saveEvery bounds the slots that a start has to go over again.
	saveEvery = 256
)

func (d Dirs) tally() string { return filepath.Join(d.State, "tally") }

func (n *Node) dealIDs(state *ledger.State) (ids []ledger.DealID) {
	for _, deal := range dealsOf(state, n.id) {
		ids = append(ids, deal.ID)
	}
	return ids
}

// openTally goes on from the file. Without one it starts at the stored
// ledger's end: old misses would show as a sudden rise.
func (n *Node) openTally() error {
	data, err := text.ReadFile(n.config.Dirs.tally(), maxTallyBytes)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		n.config.Log.Warn("missed slots are counted from zero again", "error", err)
	}
	view := n.config.Replica.Store.View()
	t, err := tallyFile.Decode(data)
	if errors.Is(err, codec.ErrNewer) {
		return fmt.Errorf("%s: %w", n.config.Dirs.tally(), err)
	}
	if err != nil {
		t = tally{Next: view.State.Size(), Deals: n.dealIDs(view.State)}
	}
	n.tally.Set(t)
	_ = n.tallyUp(view) // keepTally tries again, and says so
	return nil
}

// keepTally counts the misses in each slot that the node stores, until ctx ends.
func (n *Node) keepTally(ctx context.Context) {
	var saved *tally
	failing := false
	view := n.config.Replica.Store.View()
	for {
		err := n.tallyUp(view)
		if err == nil {
			saved, err = n.saveTally(saved)
		}
		if err != nil && !failing {
			n.config.Log.Warn("cannot keep the count of missed slots", "error", err)
		}
		failing = err != nil
		seen := view.Signed()
		view, err = n.config.Replica.Store.Await(ctx, func(v archive.View) bool { return v.Signed() > seen })
		if err != nil {
			return
		}
	}
}

// saveTally writes the tally if it has moved on enough from the one saved, which may be nil.
// It returns the one that is saved afterwards.
func (n *Node) saveTally(saved *tally) (*tally, error) {
	t := n.tally.Get()
	due := saved == nil || t.Missed > saved.Missed || t.Next >= saved.Next+saveEvery
	if !due {
		return saved, nil
	}
	if err := n.disk.WriteFile(n.config.Dirs.tally(), tallyFile.Encode(t), 0o600); err != nil {
		return saved, err
	}
	return &t, nil
}

// tallyUp adds the slots that are new in view. Its cost follows their number, and not the ledger's length.
func (n *Node) tallyUp(view archive.View) error {
	t := n.tally.Get()
	size := view.Signed()
	if size <= t.Next || size < view.State.Size() {
		return nil
	}
	// A deal may have begun and ended while the node was down.
	opened, err := n.dealsOpened(t.Next, size)
	if err != nil {
		return err
	}
	for _, deal := range slices.Concat(t.Deals, opened) {
		runs, err := n.config.Replica.Store.Missed(deal, ledger.Span{From: t.Next, To: size - 1})
		if err != nil {
			return err
		}
		for _, run := range runs {
			t.Missed += run.Len()
		}
	}
	n.tally.Set(tally{Missed: t.Missed, Next: size, Deals: n.dealIDs(view.State)})
	return nil
}

// dealsOpened returns the node's deals that a stored ledger of this size has opened since a slot.
func (n *Node) dealsOpened(from, size uint64) (deals []ledger.DealID, err error) {
	for from < size {
		request := archive.RunRequest{Size: size, From: from, Count: math.MaxUint32, OutlinesOnly: true}
		run, err := n.config.Replica.Store.Run(request)
		if err != nil {
			return nil, err
		}
		for _, slot := range run.Slots {
			for _, revision := range slices.Concat(slot.Outline.Updates...) {
				if revision.Terms.Provider == n.id && revision.Terms.Number == 0 {
					deals = append(deals, revision.Terms.Deal(n.genesis.ID()))
				}
			}
		}
		from += uint64(len(run.Slots))
	}
	return deals, nil
}
