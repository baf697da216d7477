package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// Revive opens new deals, for that many slots, on the chunks that an expired volume's nodes have kept.
// It leaves out the nodes that it can do without, and a repair brings those back.
func (s *Service) Revive(ctx context.Context, v *lookup.Volume, slots uint64) (*lookup.Volume, error) {
	t := s.dealer.Transfer(v)
	defer t.KeepHolds(ctx)()
	r, err := s.newRepairing(ctx, t, v, Plan{})
	if err != nil {
		return nil, s.reader.ExplainIfFreed(v, err)
	}
	r.term = slots
	s.dealer.Notify("the term of %q has ended; its storage nodes are checking what they have kept", v.Root.Name)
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
		s.dealer.Notify("%q is revived; audits show the gap in %s, unless they start after it with --from %d",
			v.Root.Name, units.Slots(last+1, revived.Newest.Admitted), revived.Newest.Admitted+1)
	}
	return revived, err
}

// chooseRevivers takes only the nodes that have all their chunks, if those are enough, since the others may have no room.
func (r *repairing) chooseRevivers(ctx context.Context) error {
	nodes, wanted := root.NodesOf(r.holders), transfer.HoldingsOf(r.holders, r.chunks)
	failed := r.examine(ctx, nodes)
	var failure error
	var damaged []ledger.Identity
	for _, node := range nodes {
		missing := r.missing[node].Count()
		switch {
		case failed[node] != nil || missing == wanted[node].Count():
			r.alone = append(r.alone, node)
			if failure == nil || errors.As(failed[node], new(*p2p.Refusal)) {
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
	return fmt.Errorf("%w to revive %q (%w)", stripe.ErrUnrecoverable, r.volume.Root.Name, cmp.Or(failure, stripe.ErrLost))
}
