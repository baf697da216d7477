package keeper

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// renewalEnd returns the last slot of a renewal made now: the term that the owner asked for, within the mandate.
func (k *Keeper) renewalEnd(v *lookup.Volume) uint64 {
	return k.dealer.TermEnd(v, min(v.Root.Term, maxTermSlots))
}

// agreeableEnd shortens a renewal to what the nodes offer, but for any that offer hardly more than is left.
func (r *round) agreeableEnd(ctx context.Context, v *lookup.Volume, last uint64) uint64 {
	slot, ends := v.Head.Size, slices.Repeat([]uint64{max(last, r.renewalEnd(v))}, len(v.Deals))
	if ends[0] == last {
		return last
	}
	parallel.Each(len(ends), len(ends), func(i int) {
		node := v.Deals[i].Terms.Provider
		if !r.reaches(ctx, node) {
			return
		}
		offer, err := p2p.Call(ctx, r.dealer.Host, node, p2p.MethodOffer, v.ID.Owner)
		if err == nil && offer.MaxSlots > (last-slot+2)*5/4 {
			ends[i] = slot + min(ends[i]-slot, offer.MaxSlots)
		}
	})
	return slices.Min(ends)
}

// renew also brings into line the deals that an earlier renewal had to leave.
func (r *round) renew(ctx context.Context, kept *keptVolume, v *lookup.Volume) {
	slot := v.Head.Size
	first, end := v.Ends()
	// That is a little sooner than the owner is warned.
	dueWithin := max(r.dealer.WarningSlots(v.Root.Term), 2) + min(v.Root.Term/6, askEverySlots)
	if end <= slot+dueWithin {
		end = r.agreeableEnd(ctx, v, end)
	}
	var renewed, unreached []ledger.Identity
	for _, deal := range v.Deals {
		switch node := deal.Terms.Provider; {
		case deal.Terms.End >= end:
		case !r.reaches(ctx, node):
			unreached = append(unreached, node)
		case !slices.Contains(v.Root.Behind, node):
			renewed = append(renewed, node)
		}
	}
	var err error
	if len(renewed) > 0 {
		err = r.upkeep.QueueRenewal(ctx, v, end, renewed)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	kept.unrenewed = nil
	switch {
	case len(renewed) == 0 && v.Root.Survives(unreached...) < 0:
		kept.unrenewed = fmt.Errorf("the term is ending, and it cannot reach %s", units.Count(len(unreached), "storage node"))
	case len(renewed) == 0, errors.Is(err, dealing.ErrConflict), ctx.Err() != nil:
	case err == nil:
		r.count(kept, p2p.Upkeep{Renewed: 1})
		r.config.Log.Info("renewed", "volume", nameOf(kept.id), "until", units.Date(v.Head.Estimate(end)))
	default:
		kept.unrenewed = err
		kept.renewAt = slot + min(askEverySlots, (first-min(first, slot))/4)
		r.config.Log.Error("not renewed; will try again", "volume", nameOf(kept.id), "error", err)
	}
}
