package update

import (
	"context"
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// followMoves brings the plan forward to the volume as it is now, where keepers may have replaced nodes during the upload.
func (up *upload) followMoves(ctx context.Context, now *lookup.Volume, stored version) error {
	old, from := up.old, up.root.Holders
	up.old = now
	if now == old || !slices.Equal(from, old.Root.Holders) {
		return nil
	}
	var newcomers []ledger.Identity
	held := transfer.Holdings{}
	for column, node := range now.Root.Holders {
		held[node] = up.held[from[column]]
		if node != from[column] && !slices.Contains(newcomers, node) {
			newcomers = append(newcomers, node)
		}
	}
	source := transfer.Source{Code: up.next.Store.Code(), Holders: from, Shelf: up.chunkShelf(), Failing: up.down}
	up.root.Holders, up.held = now.Root.Holders, held
	up.down = slices.DeleteFunc(slices.Clone(up.down), func(node ledger.Identity) bool {
		return !slices.Contains(now.Root.Holders, node) || slices.Contains(newcomers, node)
	})
	if !stored.isNew || len(newcomers) == 0 {
		return nil
	}
	return up.catchUp(ctx, newcomers, source)
}

// catchUp sends each new node only what this update added, which it rebuilds from the nodes that the upload went to.
func (up *upload) catchUp(ctx context.Context, newcomers []ledger.Identity, from transfer.Source) error {
	store, err := stripe.Open(ctx, from.Code, up.transfer.NewFetcher(from), up.cache(), up.root.Top)
	if err != nil {
		return err
	}
	added := transfer.HoldingsOf(up.root.Holders, store.Chunks())
	for _, node := range newcomers {
		up.dealer.Notify("a keeper has moved a share to storage node %s, which now gets its part of this update", node.Short())
		added[node] = added[node].Minus(up.held[node])
	}
	lacking, errs := up.transfer.Survey(ctx, up.keys, newcomers, added)
	if err := up.goOnWithout(newcomers, errs); err != nil {
		return err
	}
	uploader := up.newUploader(ctx)
	mending := stripe.Mending{Lacking: lacking.ByColumn(up.root.Holders, store.Chunks()), Resend: uploader.Resend}
	damage, err := store.Mend(uploader.Context(), mending)
	err = uploader.Finish(err)
	up.down = uploader.Down()
	up.uploaded += uploader.Uploaded()
	if err != nil {
		return err
	}
	return damage.Err
}
