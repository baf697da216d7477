package audit

import (
	"context"
	"sort"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	"github.com/storna/storna/proofs/tree"
)

// A summary holds no labels. A trail gives those of the revisions that were in force in a deal's sampled slots.

// A shownRevision is a revision with the slots in which it was in force.
type shownRevision struct {
	reign ledger.Span
	deal  *ledger.Deal
}

// showRevisions fetches the revisions that a plan's proofs answer for, so that no other is ever needed.
// budget bounds their label ranges.
func (v *verifier) showRevisions(ctx context.Context, a *account, p plan, budget int) error {
	wanted := map[*history][]uint64{}
	for _, slot := range p.slots() {
		for _, h := range p[slot].deals {
			if h.proven.contains(slot) {
				wanted[h] = append(wanted[h], slot)
			}
		}
	}
	for _, h := range a.deals {
		h.summary.shown = nil
		slots := wanted[h]
		// A peer may break a trail off, and is then asked for the rest.
		for len(slots) > 0 {
			shown, err := v.trail(ctx, h, slots, budget)
			if err != nil {
				return err
			}
			for _, revision := range shown {
				budget -= revision.deal.Ranges()
			}
			h.summary.shown = append(h.summary.shown, shown...)
			slots = after(slots, shown[len(shown)-1].reign)
		}
	}
	return nil
}

// trail returns a deal's revisions in force in at least the first of slots, from whichever peer can give them.
func (v *verifier) trail(ctx context.Context, h *history, slots []uint64, budget int) ([]shownRevision, error) {
	inquiry := chronicle.Inquiry{Topic: chronicle.TopicTrail, Deal: h.id, Slots: slots}
	return fromAny(ctx, v, func(peer Peer) ([]shownRevision, error) {
		trail, err := inquire[chronicle.Trail](ctx, v, peer, inquiry)
		if err != nil {
			return nil, err
		}
		return h.readTrail(&trail, slots, budget)
	})
}

// after returns those of the ascending slots that follow a span.
func after(slots []uint64, span ledger.Span) []uint64 {
	first := sort.Search(len(slots), func(i int) bool { return slots[i] > span.To })
	return slots[first:]
}

// readTrail holds a trail to the deal's holding, and returns its revisions.
func (h *history) readTrail(trail *chronicle.Trail, slots []uint64, budget int) ([]shownRevision, error) {
	var (
		shown []shownRevision
		index ledger.Index
		// The revisions before the newest are leaves of the holding's tree of reigns.
		numbers []uint64
		leaves  []tree.Hash
	)
	newest := ledger.Reign{Admitted: h.Admitted, Until: h.Life.To, Index: h.Index}
	for _, step := range trail.Steps {
		if len(slots) == 0 || !step.Reign.Contains(slots[0]) {
			return nil, ledger.RuleClaim.Errorf("a revision shown of deal %s is not for the next slot asked about",
				h.id.Short())
		}
		key := h.keyIn(slots[0])
		var err error
		index, err = step.Apply(index, key.Scheme)
		if err != nil {
			return nil, err
		}
		deal := &ledger.Deal{
			ID:     h.id,
			Terms:  ledger.Terms{Number: step.Revision, Scheme: key.Scheme, Key: key.Key},
			Labels: index.Labels,
			Table:  index.Table,
		}
		budget -= deal.Ranges()
		if budget < 0 {
			return nil, errTooLong
		}
		if deal.Ranges() == 0 {
			return nil, ledger.RuleLabels.Errorf("deal %s is in force with no chunks", h.id.Short())
		}

		reign := ledger.Reign{Admitted: step.Reign.From - 1, Until: step.Reign.To, Index: index.Digest()}
		if step.Revision != h.Revision {
			numbers = append(numbers, step.Revision)
			leaves = append(leaves, reign.Leaf())
		} else if reign != newest {
			return nil, ledger.RuleAnchor.Errorf("the labels shown are not those of the newest revision of deal %s",
				h.id.Short())
		}
		shown = append(shown, shownRevision{reign: step.Reign, deal: deal})
		slots = after(slots, step.Reign)
	}
	if len(shown) == 0 {
		return nil, ledger.RuleSamples.Errorf("no revision of deal %s is shown for its samples", h.id.Short())
	}
	reigns := ledger.Commitment{Size: h.Revision, Root: h.Reigns}
	showsOlder := len(numbers) > 0 || len(trail.Path) > 0
	if showsOlder && !reigns.Opens(numbers, leaves, trail.Path) {
		return nil, ledger.RuleAnchor.Errorf("the labels shown are not those that deal %s had", h.id.Short())
	}
	return shown, nil
}
