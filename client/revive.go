package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// expired reports whether a volume's term ran out, and the owner has not dismissed it since.
func (c *Client) expired(v *volume) bool { return c.dealer.HasExpired(v) }

// orFreed explains a failure to open a volume that has expired.
func (c *Client) orFreed(v *volume, err error) error {
	if v.Expired() && bloblog.IsGone(err) {
		return c.dealer.Freed(v)
	}
	return err
}

// revive opens new deals, for that many slots, on the chunks that an expired volume's nodes have kept.
// It leaves out the nodes that it can do without, and a repair brings those back.
func (c *Client) revive(ctx context.Context, v *volume, slots uint64) (*volume, error) {
	t := c.dealer.Transfer(v)
	defer t.KeepHolds(ctx)()
	r, err := c.newRepairing(ctx, t, v)
	if err != nil {
		return nil, c.orFreed(v, err)
	}
	r.term = slots
	c.notify("the term of %q has ended; its storage nodes are checking what they have kept", v.Root.Name)
	if err := r.chooseRevivers(ctx); err != nil {
		return nil, err
	}
	if err := r.relist(ctx); err != nil {
		return nil, err
	}
	damage, err := r.resend(ctx)
	if err == nil && damage.Err != nil {
		err = fmt.Errorf("%w; `stornad get --keep-going` restores the rest", damage.Err)
	}
	if err != nil {
		return nil, err
	}
	revived, err := r.publish(ctx)
	if err == nil {
		_, last := v.Ends()
		c.notify("%q is revived; audits show the gap in %s, unless they start after it with --from %d",
			v.Root.Name, units.Slots(last+1, revived.Newest.Admitted), revived.Newest.Admitted+1)
	}
	return revived, err
}

// chooseRevivers takes only the nodes that have all their chunks, if those are enough, since the others may have no room.
func (r *repairing) chooseRevivers(ctx context.Context) error {
	nodes, wanted := root.NodesOf(r.holders), transfer.HoldingsOf(r.holders, r.chunks)
	failed := r.examine(ctx, nodes, RepairOptions{})
	var failure error
	var damaged []ledger.Identity
	for _, node := range nodes {
		switch missing := r.missing[node].Count(); {
		case failed[node] != nil || missing == wanted[node].Count():
			if r.alone = append(r.alone, node); failure == nil || errors.As(failed[node], new(*p2p.Refusal)) {
				failure = failed[node]
			}
		case missing > 0:
			damaged = append(damaged, node)
		}
	}
	if all := slices.Concat(r.alone, damaged); r.volume.Root.Spare(all...) >= 0 {
		r.alone = all
	}
	for _, node := range r.alone {
		delete(r.missing, node)
	}
	switch {
	case ctx.Err() != nil || r.volume.Root.Spare(r.alone...) >= 0:
		return ctx.Err()
	case errors.Is(failure, p2p.Denied), errors.Is(failure, p2p.Full):
		return fmt.Errorf("too few storage nodes will take %q back (%w); `stornad get` can still restore it", r.volume.Root.Name, failure)
	}
	return fmt.Errorf("%w to revive %q (%w)", ErrUnrecoverable, r.volume.Root.Name, cmp.Or(failure, ErrLost))
}

// reviveFor lets a put go on with an expired volume's history. If that is gone, or given up, the volume stays as it is and the put starts anew.
func (c *Client) reviveFor(ctx context.Context, v *volume, options PutOptions, edits bool) (*volume, error) {
	if options.DryRun {
		c.notify("the term of %q has ended; a put would revive it if it can, and this dry run counts everything as new", v.Root.Name)
		return v, nil
	}
	revived, err := c.revive(ctx, v, c.genesis.Slots(cmp.Or(options.Term, DefaultTerm)))
	switch {
	case err == nil:
		return revived, nil
	case errors.Is(err, dealing.ErrFreed):
	case !errors.Is(err, ErrUnrecoverable):
		return nil, err
	case edits || !options.givesUp():
		return nil, fmt.Errorf("%q has expired, and was not revived: %w; to give its snapshots up, put it with --rewrite --force", v.Root.Name, err)
	}
	c.notify("warning: %q has expired and cannot be revived, so it starts anew, without its earlier snapshots", v.Root.Name)
	return v, nil
}

// releaseExpired has the nodes free what they have kept.
func (c *Client) releaseExpired(ctx context.Context, v *volume) error {
	keys, err := c.owner.KeysOf(&v.Newest.Terms)
	if err != nil {
		return err
	}
	nodes, t := root.NodesOf(v.Root.Holders), c.dealer.Transfer(v)
	errs := parallel.Try(len(nodes), len(nodes), func(i int) (err error) {
		for _, access := range keys.Shelves {
			if err == nil {
				_, err = transfer.Call(ctx, t, nodes[i], p2p.MethodRelease, access)
			}
		}
		return transfer.NodeError(nodes[i], err)
	})
	var keeping []ledger.Identity
	for i, err := range errs {
		if err != nil {
			keeping = append(keeping, nodes[i])
		}
	}
	if len(keeping) > 0 && ctx.Err() == nil && v.Head.Size <= c.dealer.KeptUntil(v) {
		c.notify("warning: %s may keep chunks until about %s (%v); if those suffice, shares go on working and another home can revive the volume",
			units.Count(len(keeping), "storage node"), units.Date(v.Head.Estimate(c.dealer.KeptUntil(v))), parallel.First(errs))
	}
	_, err = c.discardVolume(ctx, v)
	return err
}
