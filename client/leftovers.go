package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/journal"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

func (c *Client) newReclaim(v *volume) *transfer.Reclaim {
	return &transfer.Reclaim{Grant: c.owner.Grant, Size: v.Head.Size, Running: c.dealer.Running}
}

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

// settleResumed comes once the update has all its blobs. It drops the stripes of earlier attempts that none of
// them lies in, and completes the others.
func (u *update) settleResumed(ctx context.Context, uploader *transfer.Uploader) error {
	store := u.next.Store
	if err := u.journal.DropUnclaimed(ctx, store); err != nil {
		return err
	}
	lacking := u.lacks.ByColumn(u.root.Holders, u.journal.Claimed(store.Code()))
	if !slices.ContainsFunc(lacking, func(labels ledger.Labels) bool { return len(labels) > 0 }) {
		return nil
	}
	damage, err := store.Mend(ctx, stripe.Mending{Lacking: lacking, Resend: uploader.Resend})
	switch {
	case err != nil || damage.Err == nil:
		return err
	case damage.Unsure != nil:
		return fmt.Errorf("%w; nothing was stored, so run it again when the nodes are back", damage.Unsure)
	}
	return fmt.Errorf("a storage node no longer has what an earlier put sent: %w", transfer.ErrUndone)
}

// undoneIfMissing explains a node that will not sign because it lacks a chunk. Another home may have discarded it.
func undoneIfMissing(err error) error {
	if errors.Is(err, p2p.NotFound) {
		return fmt.Errorf("%w: %w", err, transfer.ErrUndone)
	}
	return err
}

// discardLeftovers follows an update that succeeded. The nodes have signed for all that it needs.
// An update that changed nothing leaves alone what may be the running put of another home.
func (u *update) discardLeftovers(ctx context.Context) {
	if u.changed || u.journal.Chunks(u.next.Store.Code()).Count() > 0 {
		u.transfer.Tidy(ctx, u.answering())
	}
}

// discardVolume frees the leftovers of a volume that has no deal, on every node. It reports whether any was known.
func (c *Client) discardVolume(ctx context.Context, v *volume) (found bool, err error) {
	// Only these nodes are known to have any. The others are asked since the journal may be gone.
	var holders []ledger.Identity
	header, _ := journal.Read(c.dealer.Memory.Path(v.ID.Alias, journalHint))
	if header != nil && header.HoldsFor(v) {
		holders = root.NodesOf(header.Holders)
	}
	nodes := slices.Clone(holders)
	for _, peer := range c.host.Find(ctx, p2p.RoleStorage) {
		nodes = append(nodes, peer.ID)
	}
	t := c.dealer.Transfer(v)
	t.Reclaim = c.newReclaim(v)
	freed, errs := t.DiscardAll(ctx, root.NodesOf(nodes))
	if ctx.Err() != nil {
		return false, ctx.Err()
	}
	for _, err := range errs[:len(holders)] {
		if err != nil {
			c.notify("warning: %v, so it keeps what the unfinished put sent for up to a day", err)
		}
	}
	return freed > 0 || len(holders) > 0, nil
}

// removeUnfinished is Remove for a name that is not stored, which a put may have failed under.
func (c *Client) removeUnfinished(ctx context.Context, v *volume, name string) (*VolumeInfo, error) {
	found, err := c.discardVolume(ctx, v)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, c.dealer.Unknown(v, name)
	}
	c.dropHints(v)
	return &VolumeInfo{
		Name: name, State: Removed, Answers: "none",
		Deals: []DealInfo{}, Failing: []ledger.Identity{}, Behind: []ledger.Identity{}, Keepers: []KeeperInfo{},
	}, nil
}
