package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// askEverySlots is how often a keeper asks a volume's nodes for damage and notices.
const askEverySlots = watchEverySlots

// A round is a keeper's look at all its volumes in one slot.
type round struct {
	*Keeper
	dialling sync.Mutex // guards reached
	reached  map[ledger.Identity]func() bool
}

// reaches dials each node once a round, however many volumes it has.
func (r *round) reaches(ctx context.Context, node ledger.Identity) bool {
	r.dialling.Lock()
	if r.reached[node] == nil {
		r.reached[node] = sync.OnceValue(func() bool { return r.client.host.Connect(ctx, node) == nil })
	}
	dial := r.reached[node]
	r.dialling.Unlock()
	return dial()
}

// A trouble is what the ledger shows to be wrong with a volume, by the places of its nodes.
type trouble struct {
	holders                          tree.Hash
	missing, overdue, behind, lapsed uint32
}

func (k *Keeper) troubleOf(ctx context.Context, v *volume) (t trouble, err error) {
	var outages map[ledger.Identity]ledger.Cause
	var slot uint64
	if len(v.Missing) > 0 {
		outages, slot, err = k.client.dealer.Outages(ctx, v.ID)
	}
	grace, _ := k.client.dealer.Grace(v)
	// Each further keeper waits a little longer, so that two seldom do the same work.
	rank := slices.IndexFunc(v.Custody().Mandates, func(m ledger.Mandate) bool { return m.Keeper == k.client.dealer.Keeper.Grant.Issuer })
	grace = min(grace, maxTermSlots) + uint64(rank)*firstRetrySlots
	t.holders = digest.Sum("holders", codec.Encode(v.Root.Holders))
	for place, node := range root.NodesOf(v.Root.Holders) {
		mark := func(set *uint32, applies bool) {
			if applies {
				*set |= 1 << place
			}
		}
		outage, missing := outages[node]
		mark(&t.missing, missing)
		mark(&t.overdue, missing && slot-outage.Turn.Slot >= grace)
		mark(&t.behind, slices.Contains(v.Root.Behind, node))
		mark(&t.lapsed, v.Deal(node) == nil)
	}
	return t, err
}

// look renews a volume if that is due, and plans a repair if it needs one.
func (r *round) look(ctx context.Context, w *ward) {
	k := r.Keeper
	v, err := k.client.dealer.Lookup(ctx, w.id)
	var now trouble
	if err == nil {
		now, err = k.troubleOf(ctx, v)
	}
	k.mu.Lock()
	if w.unreadable = err; err != nil {
		k.mu.Unlock()
		return
	}
	slot := v.Head.Size
	if w.volume = v; now != w.trouble {
		// A node that comes and goes must not undo the pause after a failure.
		if w.askAt = slot; now.holders != w.trouble.holders || now.overdue != w.trouble.overdue || now.lapsed != w.trouble.lapsed {
			w.failures, w.repairAt = 0, slot
		}
		w.trouble = now
	}
	renewing, asking, failures := slot >= w.renewAt, slot >= max(w.askAt, w.repairAt) && w.cancel == nil, w.failures
	k.mu.Unlock()
	if renewing && v.Live() {
		r.renew(ctx, w, v)
	}
	if !asking {
		return
	}
	plan := r.planFor(ctx, v, now, failures)
	k.mu.Lock()
	defer k.mu.Unlock()
	if w.plan, w.askAt = plan, slot+askEverySlots; plan == nil {
		w.failures, w.overtaken, w.turns, w.unrepaired = 0, 0, 0, nil
	} else {
		plan.avoid = w.avoid
	}
}

// planFor returns nil if there is nothing to mend. Only a node that is in trouble has to read all of its chunks.
func (r *round) planFor(ctx context.Context, v *volume, trouble trouble, failures int) *repairPlan {
	c := r.client
	if !v.Live() {
		if v.Head.Size > c.dealer.KeptUntil(v) || r.renewalEnd(v) <= c.termEnd(v, 0) {
			return nil
		}
		return &repairPlan{}
	}
	t := c.dealer.Transfer(v)
	keys, _ := c.dealer.KeysOf(ctx, t, v) // a keeper's cannot fail
	deals := slices.DeleteFunc(slices.Clone(v.Deals), func(d *ledger.Deal) bool { return !r.reaches(ctx, d.Terms.Provider) })
	var answering []ledger.Identity
	for _, deal := range deals {
		answering = append(answering, deal.Terms.Provider)
	}
	suspects, more := t.Damage(ctx, keys, answering)
	plan, due := &repairPlan{suspects: suspects}, more || len(suspects) > 0 || trouble.overdue|trouble.lapsed != 0 || len(t.Notices(ctx, deals)) > 0
	for place, node := range root.NodesOf(v.Root.Holders) {
		in := func(set uint32) bool { return set>>place&1 == 1 }
		if deal := v.Deal(node); deal != nil && (more || in(trouble.overdue) || in(trouble.missing) && len(suspects[node]) > 0) {
			suspects[node] = deal.Labels
		}
		switch due = due || in(trouble.behind) && slices.Contains(answering, node); {
		case in(trouble.overdue|trouble.lapsed) && failures%2 == 1:
			plan.Replace = append(plan.Replace, node) // mending it in place did not make it prove
		case !in(trouble.overdue|trouble.lapsed) && (in(trouble.missing) || !slices.Contains(answering, node)):
			plan.Spare = append(plan.Spare, node)
		}
	}
	if !due {
		return nil
	}
	return plan
}

// renewalEnd returns the last slot of a renewal made now: the term that the owner asked for, within the mandate.
func (k *Keeper) renewalEnd(v *volume) uint64 {
	return min(k.client.termEnd(v, min(v.Root.Term, maxTermSlots)), k.client.dealer.Mandate(v).Until)
}

// agreeableEnd shortens a renewal to what the nodes offer, but for any that offer hardly more than is left.
func (r *round) agreeableEnd(ctx context.Context, v *volume, last uint64) uint64 {
	slot, ends := v.Head.Size, slices.Repeat([]uint64{max(last, r.renewalEnd(v))}, len(v.Deals))
	if ends[0] == last {
		return last
	}
	parallel.Each(len(ends), len(ends), func(i int) {
		if node := v.Deals[i].Terms.Provider; r.reaches(ctx, node) {
			if offer, err := p2p.Call(ctx, r.client.host, node, p2p.MethodOffer, v.ID.Owner); err == nil && offer.MaxSlots > (last-slot+2)*5/4 {
				ends[i] = slot + min(ends[i]-slot, offer.MaxSlots)
			}
		}
	})
	return slices.Min(ends)
}

// renew also brings into line the deals that an earlier renewal had to leave.
func (r *round) renew(ctx context.Context, w *ward, v *volume) {
	c, slot := r.client, v.Head.Size
	first, end := v.Ends()
	// That is a little sooner than the owner is warned.
	if end <= slot+max(c.warningSlots(v.Root.Term), 2)+min(v.Root.Term/6, askEverySlots) {
		end = r.agreeableEnd(ctx, v, end)
	}
	t := c.dealer.Transfer(v)
	keys, _ := c.dealer.KeysOf(ctx, t, v) // a keeper's cannot fail
	d := dealing.Draft{Root: v.Root, Keys: keys, Lists: transfer.Listings{}, End: end, SameChunks: true}
	var unreached []ledger.Identity
	for _, deal := range v.Deals {
		node := deal.Terms.Provider
		if t.Abandon(node); deal.Terms.End < end && !slices.Contains(v.Root.Behind, node) && r.reaches(ctx, node) {
			d.Lists[node] = transfer.ListingOf(deal)
		} else {
			d.Alone = append(d.Alone, node)
		}
		if deal.Terms.End < end && !r.reaches(ctx, node) {
			unreached = append(unreached, node)
		}
	}
	var err error
	if len(d.Lists) > 0 {
		_, _, err = c.dealer.Commit(ctx, t, v, d, false)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	switch w.unrenewed = nil; {
	case err == nil && len(d.Lists) == 0 && v.Root.Survives(unreached...) < 0:
		w.unrenewed = fmt.Errorf("the term is ending, and it cannot reach %s", units.Count(len(unreached), "storage node"))
	case len(d.Lists) == 0, errors.Is(err, ErrConflict), ctx.Err() != nil:
	case err == nil:
		r.count(w, p2p.Upkeep{Renewed: 1})
		r.config.Log.Info("renewed", "volume", nameOf(w.id), "until", units.Date(v.Head.Estimate(end)))
	default:
		w.unrenewed, w.renewAt = err, slot+min(askEverySlots, (first-min(first, slot))/4)
		r.config.Log.Error("not renewed; will try again", "volume", nameOf(w.id), "error", err)
	}
}
