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
	drawn, whole := draw(a.deals, uint64(samples), random)
	slots := make([]spans, 0, len(whole)+1)
	for _, h := range whole {
		slots = append(slots, h.proven)
	}
	for slot := range drawn {
		slots = append(slots, spans{{From: slot, To: slot}})
	}
	// A summary was confirmed with no proof, so each deal's first and last are checked here.
	ends := map[uint64][]*history{}
	for _, h := range a.deals {
		for _, slot := range []uint64{h.span.From, h.span.To} {
			if h.summed != nil && h.proven.contains(slot) {
				ends[slot], slots = append(ends[slot], h), append(slots, spans{{From: slot, To: slot}})
			}
		}
	}
	open := func(batch plan) error {
		if v.head.Tallied() {
			if err := v.showRevisions(ctx, a, batch, maxHistoryRanges); err != nil {
				return err
			}
		}
		return v.openAll(ctx, batch)
	}
	// Batches keep the memory of a full audit flat.
	batch := plan{}
	for _, span := range union(slots...) {
		for slot := span.From; slot <= span.To; slot++ {
			deals := drawn[slot]
			for _, h := range whole {
				if h.proven.contains(slot) {
					deals = append(deals, h)
				}
			}
			opening := digest.NewStream("audit-work", random[:], digest.Uint64(slot)).Below(uint64(v.head.Charter.Work(slot).Opened()))
			batch[slot] = need{work: 1 + uint32(opening), deals: deals}
			for _, h := range ends[slot] {
				batch.entry(slot, h)
			}
			// An outage could otherwise hide a revision, or be made up.
			for _, h := range a.deals {
				if h.summed != nil && h.missed.contains(slot) {
					batch.entry(slot, h)
				}
			}
			if len(batch) == ledger.MaxWants {
				if err := open(batch); err != nil {
					return err
				}
				batch = plan{}
			}
		}
	}
	return open(batch)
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
	stream, taken := digest.NewStream("audit-samples", random[:]), map[*history]uint64{}
	for len(drawing) > 0 {
		sets := make([]spans, len(drawing))
		for i, h := range drawing {
			sets[i] = h.proven
		}
		pool := union(sets...)
		size := pool.count()
		for len(drawing) == len(sets) {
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
