package transfer

import (
	"context"
	"errors"
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// FetcherOf returns the fetcher for a volume that is in force, or has expired.
func (t *Transfer) FetcherOf(v *lookup.Volume) *Fetcher {
	from := Source{Code: v.Code, Holders: v.Root.Holders, Shelf: chunkShelf(v), Failing: slices.Concat(v.Missing, v.Root.Behind)}
	if v.Live() {
		from.Failing = append(from.Failing, v.Lapsed()...)
	}
	from.Lapsed = slices.DeleteFunc(v.Lapsed(), func(node ledger.Identity) bool { return t.mayStillHold(v, node) })
	from.Superseded = func(ctx context.Context) bool {
		now, err := t.Reread(ctx, v)
		if err != nil {
			return errors.Is(err, root.ErrKey)
		}
		return now.Version() >= v.Version() && !now.SameChunks(v)
	}
	return t.NewFetcher(from)
}

// mayStillHold reports whether a node's deal ran out so lately that it may have its chunks, even if it does not answer.
func (t *Transfer) mayStillHold(v *lookup.Volume, node ledger.Identity) bool {
	return slices.ContainsFunc(v.Ended, func(deal *ledger.Deal) bool {
		keptUntil := deal.Terms.End + t.Genesis.Slots(p2p.KeepExpired)
		return deal.Terms.Provider == node && !deal.Terms.Closes() && v.Head.Size <= keptUntil
	})
}

// LockedFetcher returns the fetcher for a locked version's chunks on these nodes.
func (t *Transfer) LockedFetcher(v *lookup.LockedVersion, holders, failing []ledger.Identity) *Fetcher {
	return t.NewFetcher(Source{Code: v.Code, Holders: holders, Shelf: chunkShelf(v.Volume), Failing: failing})
}

func chunkShelf(v *lookup.Volume) tree.Hash { return p2p.ShelvesOf(&v.Newest.Terms)[0].ID() }

// ReclaimLeftovers lets an owner's transfer free what failed uploads have left on a node.
func (t *Transfer) ReclaimLeftovers(v *lookup.Volume) {
	t.Reclaim = &Reclaim{Grant: t.Owner.Grant, Size: v.Head.Size}
}
