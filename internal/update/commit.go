package update

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// An Outcome is where an update has left a volume.
type Outcome struct {
	// Volume is as the ledger has it, so without the update if that is only queued or was a dry run.
	Volume *lookup.Volume
	// Root is the update's, and Queued its revisions if no slot has admitted them yet.
	Root   *root.Root
	Queued ledger.Update
	// Down lists the nodes that it went on without.
	Down []ledger.Identity
	// Uploaded counts the bytes of chunks sent, parity included.
	Uploaded uint64
	// Scheme and End are what a dry run would have given the deals.
	Scheme ledger.SchemeID
	End    uint64
}

// end returns the slot to which the update lengthens the deals.
func (p *plan) end(v *lookup.Volume) uint64 {
	if p.kind == forgetKind {
		_, last := v.Ends()
		return last
	}
	return v.TermEnd(p.root.Term)
}

// commit publishes what the upload stored, on top of whatever renewals and moves came meanwhile.
func (up *upload) commit(ctx context.Context, stored version) (outcome Outcome, err error) {
	err = up.dealer.RetryOnConflict(ctx, up.old, func(now *lookup.Volume) error {
		if err := up.followMoves(ctx, now, stored); err != nil {
			return err
		}
		outcome, err = up.publish(ctx, stored)
		return err
	})
	if err != nil {
		return Outcome{}, err
	}
	up.admitted = !up.options.NoWait
	up.cache().Trim(up.next.Store.Chunks())
	up.discardLeftovers(ctx, stored)
	outcome.Down, outcome.Uploaded = up.down, up.uploaded
	return outcome, nil
}

func (up *upload) publish(ctx context.Context, stored version) (Outcome, error) {
	v, draft, err := up.draft(ctx, stored)
	if err != nil {
		return Outcome{}, err
	}
	if !stored.isNew && !up.revisesDeals(v, &draft) {
		err := up.dealer.Memory.Update(v.ID.Alias, func(r *memory.Record) { r.Base = draft.Base })
		return Outcome{Volume: v, Root: v.Root}, err
	}
	v, signed, err := up.dealer.Commit(ctx, up.transfer, v, draft, !up.options.NoWait)
	if errors.Is(err, p2p.NotFound) {
		// A node will not sign because it lacks a chunk, which another home may have discarded.
		return Outcome{}, fmt.Errorf("%w: %w", err, transfer.ErrUndone)
	}
	if err != nil {
		return Outcome{}, err
	}
	wasDelegated := up.old.Live() && up.old.Newest.Terms.Scheme == ledger.SchemeDelegated
	if wasDelegated && !up.keys.Match(&up.old.Newest.Terms) {
		up.dealer.Notify("auditors' keys for this volume verify no later slot")
	}
	if up.options.NoWait {
		return Outcome{Volume: v, Root: &up.root, Queued: signed}, nil
	}
	return Outcome{Volume: v, Root: v.Root}, nil
}

// draft returns the next version, and the volume as it is now.
func (up *upload) draft(ctx context.Context, stored version) (*lookup.Volume, dealing.Draft, error) {
	shares := up.shares(stored)
	wanted := maps.Clone(shares)
	up.root.Behind = nil
	for _, node := range up.down {
		delete(wanted, node)
		if stored.isNew || slices.Contains(up.old.Root.Behind, node) {
			up.root.Behind = append(up.root.Behind, node)
		}
	}
	lists, sent, err := up.transfer.List(ctx, up.keys, up.old.Deals, up.held, wanted)
	if err != nil {
		return nil, dealing.Draft{}, err
	}
	up.uploaded += sent.Bytes
	up.root.Summary = up.next.Summary(up.name)
	v, err := up.dealer.Unchanged(ctx, up.transfer, up.old)
	if err != nil {
		return nil, dealing.Draft{}, err
	}
	limit := up.dealer.Genesis.Limits.Ranges
	for _, list := range lists {
		if list.Ranges() > int(limit) {
			return nil, dealing.Draft{}, fault.Inputf("the volume is split into over %d ranges of chunks; "+
				"join them with `put --rewrite`, or pass `--index segmented`", limit)
		}
	}
	draft := dealing.Draft{
		Salt: up.salt, Root: &up.root, Keys: up.keys, Lists: lists, Alone: up.down,
		End: up.end(v), Base: up.seenContents(v), Shares: shares,
	}
	if up.unlocks && !v.Locked() {
		draft.Custody = &ledger.Custody{Mandates: v.Custody().Mandates}
	}
	return v, draft, nil
}

// shares returns the labels that each node is to hold. Under a lock those include all that its deal has.
func (up *upload) shares(stored version) transfer.Holdings {
	shares := transfer.HoldingsOf(up.root.Holders, up.next.Store.Chunks())
	if !stored.isNew {
		shares = maps.Clone(up.held) // the store may have taken up what an earlier attempt left
	}
	if up.unlocks || !up.old.KeepsVersions() {
		return shares
	}
	retainsMore := false
	for _, deal := range up.old.Deals {
		node := deal.Terms.Provider
		if slices.Contains(up.root.Holders, node) && len(deal.Labels.Minus(shares[node])) > 0 {
			retainsMore = true
		}
		if shares[node] != nil {
			shares[node] = shares[node].Union(deal.Labels)
		}
	}
	if retainsMore && stored.lostStripes {
		up.dealer.Notify("warning: %s", upkeep.LockHoldsLoss)
	}
	return shares
}

// seenContents returns the contents that the home's next put may overwrite without being forced to.
func (up *upload) seenContents(v *lookup.Volume) tree.Hash {
	// No source folder has what an edit wrote, and a forget has looked at no file.
	wasUnseen := v.Record.Base != v.Contents()
	if up.kind == editKind || up.kind == forgetKind && wasUnseen {
		return v.Record.Base
	}
	return up.root.Contents
}

// revisesDeals reports whether a draft with the volume's present chunks is worth committing.
func (up *upload) revisesDeals(v *lookup.Volume, draft *dealing.Draft) bool {
	if len(up.root.Behind) < len(v.Root.Behind) {
		return true
	}
	for node, list := range draft.Lists {
		deal := v.Deal(node)
		if deal == nil || !list.Equal(transfer.ListingOf(deal)) || !up.keys.Match(&deal.Terms) {
			return true
		}
		// A revision just to add a sliver to the term would only lengthen every audit.
		if deal.Terms.End+up.root.Term/100 < draft.End {
			return true
		}
	}
	return false
}
