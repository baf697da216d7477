package client

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

func (u *update) end(v *volume) uint64 {
	if u.onlyForgets {
		_, last := v.Ends()
		return last
	}
	return u.termEnd(v, u.root.Term)
}

// publish commits the new version on top of whatever renewals came during the upload.
func (u *update) publish(ctx context.Context) (VolumeInfo, error) {
	wanted := transfer.HoldingsOf(u.root.Holders, u.next.Store.Chunks())
	if !u.changed {
		wanted = maps.Clone(u.held) // the store may have taken up what an earlier attempt left
	}
	if !u.unlocks {
		retains := func(node ledger.Identity) bool { return u.old.Retains(node, wanted[node]) }
		if u.lost && slices.ContainsFunc(u.root.Holders, retains) {
			u.notify("warning: %s", lockHoldsLoss)
		}
		u.old.Retain(wanted)
	}
	shares := maps.Clone(wanted)
	u.root.Behind = nil
	for _, node := range u.down {
		if delete(wanted, node); u.changed || slices.Contains(u.old.Root.Behind, node) {
			u.root.Behind = append(u.root.Behind, node)
		}
	}
	lists, sent, err := u.transfer.List(ctx, u.keys, u.old.Deals, u.held, wanted)
	if err != nil {
		return VolumeInfo{}, err
	}
	u.uploaded, u.root.Summary = u.uploaded+sent.Bytes, u.next.Summary(u.root.Name)
	v, err := u.dealer.Unchanged(ctx, u.transfer, u.old)
	if err != nil {
		return VolumeInfo{}, err
	}
	d := dealing.Draft{Salt: u.salt, Root: &u.root, Keys: u.keys, Lists: lists, Alone: u.down, End: u.end(v), Base: u.root.Contents, Shares: shares}
	if u.unlocks && !v.Locked() {
		d.Custody = &ledger.Custody{Mandates: v.Custody().Mandates}
	}
	// No source folder has what an edit wrote, so a put must not take it for seen.
	if u.edits || !u.hasSource && v.Record.Base != v.Contents() {
		d.Base = v.Record.Base
	}
	due := u.changed || len(u.root.Behind) < len(v.Root.Behind)
	for node, list := range lists {
		if limit := u.genesis.Limits.Ranges; list.Ranges() > int(limit) {
			return VolumeInfo{}, fault.Inputf("the volume is split into over %d ranges of chunks; join them with `put --rewrite`, or pass `--index segmented`", limit)
		}
		// A revision just to add a sliver to the term would only lengthen every audit.
		deal := v.Deal(node)
		due = due || deal == nil || !list.Equal(transfer.ListingOf(deal)) || !u.keys.Match(&deal.Terms) || deal.Terms.End+u.root.Term/100 < d.End
	}
	if !due {
		return u.describeChecked(v).without(v.Root, u.down), u.dealer.Memory.Update(v.ID.Alias, func(r *dealing.Record) { r.Base = d.Base })
	}
	v, signed, err := u.dealer.Commit(ctx, u.transfer, v, d, !u.options.NoWait)
	if err != nil {
		return VolumeInfo{}, undoneIfMissing(err)
	}
	if u.old.Live() && u.old.Newest.Terms.Scheme == ledger.SchemeDelegated && !u.keys.Match(&u.old.Newest.Terms) {
		u.notify("auditors' keys for this volume verify no later slot")
	}
	if u.options.NoWait {
		return u.describePending(v, &u.root, signed).without(&u.root, u.down), nil
	}
	return u.describeChecked(v).without(v.Root, u.down), nil
}

// follow takes in the shares that keepers have moved during the upload. It sends each new node only what this update added.
func (u *update) follow(ctx context.Context, now *volume) error {
	old, from := u.old, u.root.Holders
	if u.old = now; now == old || !slices.Equal(from, old.Root.Holders) {
		return nil
	}
	var newcomers []ledger.Identity
	held := transfer.Holdings{}
	for column, node := range now.Root.Holders {
		if held[node] = u.held[from[column]]; node != from[column] && !slices.Contains(newcomers, node) {
			newcomers = append(newcomers, node)
		}
	}
	failing := u.down
	u.root.Holders, u.held = now.Root.Holders, held
	u.down = slices.DeleteFunc(slices.Clone(u.down), func(node ledger.Identity) bool {
		return !slices.Contains(now.Root.Holders, node) || slices.Contains(newcomers, node)
	})
	if !u.changed || len(newcomers) == 0 {
		return nil
	}
	code := u.next.Store.Code()
	fetcher := u.transfer.NewFetcher(transfer.Source{Code: code, Holders: from, Shelf: u.keys.Shelves[0].Shelf.ID(), Failing: failing})
	store, err := stripe.Open(ctx, code, fetcher, u.cache(), u.root.Top)
	if err != nil {
		return err
	}
	added := transfer.HoldingsOf(u.root.Holders, store.Chunks())
	for _, node := range newcomers {
		u.notify("a keeper has moved a share to storage node %s, which now gets its part of this update", node.Short())
		added[node] = added[node].Minus(held[node])
	}
	lacking, errs := u.transfer.Survey(ctx, u.keys, newcomers, added)
	if err := u.goOnWithout(newcomers, errs); err != nil {
		return err
	}
	uploader := u.transfer.NewUploader(ctx, transfer.Target{Code: code, Keys: u.keys, Holders: u.root.Holders, Down: u.down, Allows: u.allows})
	damage, err := store.Mend(uploader.Context(), stripe.Mending{Lacking: lacking.ByColumn(u.root.Holders, store.Chunks()), Resend: uploader.Resend})
	err = uploader.Finish(err)
	u.down, u.uploaded = uploader.Down(), u.uploaded+uploader.Uploaded()
	return cmp.Or(err, damage.Err)
}
