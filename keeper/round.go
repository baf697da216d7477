package keeper

import (
	"context"
	"slices"
	"sync"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// askEverySlots is how often a keeper asks a volume's nodes for damage and notices.
const askEverySlots = 12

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
		r.reached[node] = latest.Once(func() bool { return r.dealer.Host.Connect(ctx, node) == nil })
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

func (k *Keeper) troubleOf(ctx context.Context, v *lookup.Volume) (t trouble, err error) {
	var outages map[ledger.Identity]ledger.Cause
	var slot uint64
	if len(v.Missing) > 0 {
		outages, slot, err = k.dealer.Outages(ctx, v.ID)
	}
	grace, _ := k.dealer.Grace(v)
	// Each further keeper waits a little longer, so that two seldom do the same work.
	rank := slices.IndexFunc(v.Custody().Mandates, func(m ledger.Mandate) bool { return m.Keeper == k.dealer.Keeper.Grant.Issuer })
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
func (r *round) look(ctx context.Context, kept *keptVolume) {
	v, err := r.dealer.Lookup(ctx, kept.id)
	var now trouble
	if err == nil {
		now, err = r.troubleOf(ctx, v)
	}
	r.mu.Lock()
	kept.unreadable = err
	if err != nil {
		r.mu.Unlock()
		return
	}
	slot := v.Head.Size
	kept.see(v, now)
	mayRenew := v.Live() && slot >= kept.renewAt
	mayAsk := slot >= max(kept.askAt, kept.repairAt) && kept.cancel == nil
	failures := kept.failures
	r.mu.Unlock()

	if mayRenew {
		r.renew(ctx, kept, v)
	}
	if !mayAsk {
		return
	}
	plan := r.planFor(ctx, v, now, failures)
	r.mu.Lock()
	defer r.mu.Unlock()
	kept.plan, kept.askAt = plan, slot+askEverySlots
	if plan == nil {
		kept.failures, kept.overtaken, kept.turns, kept.unrepaired = 0, 0, 0, nil
	} else {
		plan.Avoid = kept.avoid
	}
}

// see notes the volume's state. Any change in its trouble has the nodes asked at once. The caller holds the keeper's mu.
func (kept *keptVolume) see(v *lookup.Volume, now trouble) {
	before := kept.trouble
	kept.volume, kept.trouble = v, now
	if now == before {
		return
	}
	kept.askAt = v.Head.Size
	// A node that only comes and goes must not undo the pause after a failure.
	if now.holders != before.holders || now.overdue != before.overdue || now.lapsed != before.lapsed {
		kept.failures, kept.repairAt = 0, v.Head.Size
	}
}

// planFor returns nil if there is nothing to mend. Only a node that is in trouble has to read all of its chunks.
func (r *round) planFor(ctx context.Context, v *lookup.Volume, trouble trouble, failures int) *upkeep.Plan {
	if !v.Live() {
		if v.Head.Size > r.dealer.KeptUntil(v) || r.renewalEnd(v) <= v.TermEnd(0) {
			return nil
		}
		return &upkeep.Plan{}
	}
	t := r.dealer.Transfer(v)
	keys, _ := r.dealer.KeysOf(ctx, t, v) // a keeper's cannot fail
	deals := slices.DeleteFunc(slices.Clone(v.Deals), func(d *ledger.Deal) bool { return !r.reaches(ctx, d.Terms.Provider) })
	var answering []ledger.Identity
	for _, deal := range deals {
		answering = append(answering, deal.Terms.Provider)
	}
	suspects, reportsMore := t.Damage(ctx, keys, answering)
	plan := &upkeep.Plan{Suspects: suspects}
	isDue := reportsMore || len(suspects) > 0 || trouble.overdue|trouble.lapsed != 0 || len(t.Notices(ctx, deals)) > 0
	for place, node := range root.NodesOf(v.Root.Holders) {
		in := func(set uint32) bool { return set>>place&1 == 1 }
		answers := slices.Contains(answering, node)
		isDue = isDue || in(trouble.behind) && answers
		needsFullCheck := reportsMore || in(trouble.overdue) || in(trouble.missing) && len(suspects[node]) > 0
		if deal := v.Deal(node); deal != nil && needsFullCheck {
			suspects[node] = deal.Labels
		}
		hasFailed := in(trouble.overdue | trouble.lapsed)
		switch {
		case hasFailed && failures%2 == 1:
			plan.Replace = append(plan.Replace, node) // mending it in place did not make it prove
		case !hasFailed && (in(trouble.missing) || !answers):
			plan.Spare = append(plan.Spare, node)
		}
	}
	if !isDue {
		return nil
	}
	return plan
}
