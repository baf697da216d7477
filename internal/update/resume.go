package update

import (
	"context"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/journal"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// resumedChunks implements transfer.Resumed with a put's journal.
type resumedChunks struct {
	*journal.Journal
	code    *stripe.Code
	holders []ledger.Identity
}

// Unneeded goes by whole extents, since a put that was killed has sent more of them than its journal lists.
func (r resumedChunks) Unneeded(node ledger.Identity) ledger.Labels {
	claimed := r.Claimed(r.code)
	if claimed == nil {
		return nil
	}
	sent := transfer.HoldingsOf(r.holders, r.Chunks(r.code))[node]
	return transfer.WholeExtents(sent).Minus(transfer.HoldingsOf(r.holders, claimed)[node])
}

// isRestorable reports whether enough nodes have a stripe that an earlier attempt sent.
func (up *upload) isRestorable(s *stripe.Stripe) bool {
	spare := up.root.Spare(up.down...)
	for column, node := range up.root.Holders {
		if up.lacking[node].Contains(s.Label(column)) {
			spare--
		}
	}
	return spare >= 0
}

// settleResumed comes once the update has all its blobs. It drops the stripes of earlier attempts that none of
// them lies in, and completes the others.
func (up *upload) settleResumed() error {
	store := up.next.Store
	if err := up.journal.DropUnclaimed(up.ctx, store); err != nil {
		return err
	}
	lacking := up.lacking.ByColumn(up.root.Holders, up.journal.Claimed(store.Code()))
	if !slices.ContainsFunc(lacking, func(labels ledger.Labels) bool { return len(labels) > 0 }) {
		return nil
	}
	damage, err := up.resend(lacking)
	if damage != nil {
		return fmt.Errorf("a storage node no longer has what an earlier put sent: %w", transfer.ErrUndone)
	}
	return err
}

// discardLeftovers follows an update that succeeded. The nodes have signed for all that it needs.
// An update that changed nothing leaves alone what may be the running put of another home.
func (up *upload) discardLeftovers(ctx context.Context, stored version) {
	if stored.isNew || up.journal.Chunks(up.next.Store.Code()).Count() > 0 {
		up.transfer.Tidy(ctx, up.answering())
	}
}
