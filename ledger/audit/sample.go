package audit

import (
	"context"
	"slices"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// sample opens the given number of each deal's proven slots. If a peer fails,
// the next is asked for the same ones: a second draw would be a second chance.
func (v *verifier) sample(ctx context.Context, a *account, samples uint32, random tree.Hash) error {
	var s selection
	s.drawn, s.whole = draw(a.deals, uint64(samples), random)
	s.always = map[uint64][]*history{}
	for _, h := range a.deals {
		for _, slot := range v.format.alwaysSampled(h) {
			s.always[slot] = append(s.always[slot], h)
		}
	}

	// Batches keep the memory of a full audit flat.
	batch := plan{}
	for _, span := range s.slots() {
		for slot := span.From; slot <= span.To; slot++ {
			batch[slot] = need{work: v.drawWork(slot, random), deals: s.dealsIn(slot)}
			if len(batch) < ledger.MaxWants {
				continue
			}
			if err := v.format.openSamples(ctx, a, batch); err != nil {
				return err
			}
			batch = plan{}
		}
	}
	return v.format.openSamples(ctx, a, batch)
}

// drawWork picks the opening of a slot's work to check, as a ledger.Want names it.
func (v *verifier) drawWork(slot uint64, random tree.Hash) uint32 {
	openings := uint64(v.head.Charter.Work(slot).Opened())
	stream := digest.NewStream("audit-work", random[:], digest.Uint64(slot))
	return 1 + uint32(stream.Below(openings))
}

// A selection says which deals are sampled in which slots.
type selection struct {
	drawn  map[uint64][]*history // by chance
	whole  []*history            // in all their proven slots
	always map[uint64][]*history // because the format says so
}

func (s selection) slots() spans {
	var all spans
	for _, h := range s.whole {
		all = append(all, h.proven...)
	}
	for slot := range s.drawn {
		all = append(all, ledger.Span{From: slot, To: slot})
	}
	for slot := range s.always {
		all = append(all, ledger.Span{From: slot, To: slot})
	}
	return union(all)
}

func (s selection) dealsIn(slot uint64) []*history {
	deals := slices.Clone(s.drawn[slot])
	for _, h := range s.whole {
		if h.proven.contains(slot) {
			deals = append(deals, h)
		}
	}
	for _, h := range s.always[slot] {
		if !slices.Contains(deals, h) {
			deals = append(deals, h)
		}
	}
	return deals
}

// draw picks each deal's samples uniformly among its proven slots. All deals
// draw from one sequence, so that they mostly share slots and their evidence
// of time. Deals with no more proven slots than samples are returned whole.
func draw(deals []*history, samples uint64, random tree.Hash) (drawn map[uint64][]*history, whole []*history) {
	var drawing []*history
	for _, h := range deals {
		if h.proven.count() <= samples {
			whole = append(whole, h)
		} else {
			drawing = append(drawing, h)
		}
	}
	drawn = map[uint64][]*history{}
	taken := map[*history]uint64{}
	stream := digest.NewStream("audit-samples", random[:])
	for len(drawing) > 0 {
		// The pool stands until one of its deals has all its samples.
		pooled := len(drawing)
		pool := provenByAny(drawing)
		size := pool.count()
		for len(drawing) == pooled {
			slot := pool.nth(stream.Below(size))
			for _, h := range drawing {
				if h.proven.contains(slot) && !slices.Contains(drawn[slot], h) {
					drawn[slot] = append(drawn[slot], h)
					taken[h]++
				}
			}
			drawing = slices.DeleteFunc(drawing, func(h *history) bool { return taken[h] == samples })
		}
	}
	return drawn, whole
}

func provenByAny(deals []*history) spans {
	sets := make([]spans, len(deals))
	for i, h := range deals {
		sets[i] = h.proven
	}
	return union(sets...)
}
