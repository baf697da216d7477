package audit

import (
	"maps"
	"slices"

	"github.com/storna/storna/ledger"
)

// A plan says what to open, by slot.
type plan map[uint64]need

// A need is what to open in one slot, besides its header.
type need struct {
	work  uint32     // as in ledger.Want
	deals []*history // whose entries to open
	// trustProofs skips the proofs that the time nodes have verified.
	trustProofs bool
}

// headersOf returns the plan that opens only these slots' headers.
func headersOf(slots ...uint64) plan {
	p := plan{}
	for _, slot := range slots {
		p.header(slot)
	}
	return p
}

// header adds a slot's header.
func (p plan) header(slot uint64) {
	_, planned := p[slot]
	if !planned {
		p[slot] = need{}
	}
}

// entry adds a deal's entry in a slot.
func (p plan) entry(slot uint64, h *history) {
	n := p[slot]
	if !slices.Contains(n.deals, h) {
		n.deals = append(n.deals, h)
		p[slot] = n
	}
}

// trustProofs sets need.trustProofs in every slot.
func (p plan) trustProofs() {
	for slot, n := range p {
		n.trustProofs = true
		p[slot] = n
	}
}

// slots returns the plan's slots in ascending order.
func (p plan) slots() []uint64 { return slices.Sorted(maps.Keys(p)) }

// queries divides the plan into requests that a peer will accept, for a ledger of size slots.
func (p plan) queries(size uint64) []ledger.Query {
	var queries []ledger.Query
	query, queryWeight := ledger.Query{Size: size}, 0
	for _, slot := range p.slots() {
		want, weight := ledger.Want{Slot: slot, Work: p[slot].work}, 0
		for _, h := range p[slot].deals {
			want.Deals = append(want.Deals, h.id)
			weight += h.weight
		}
		full := len(query.Wants) == ledger.MaxWants || queryWeight+weight > ledger.MaxWantedDeals
		if full && len(query.Wants) > 0 {
			queries = append(queries, query)
			query, queryWeight = ledger.Query{Size: size}, 0
		}
		query.Wants = append(query.Wants, want)
		queryWeight += weight
	}
	if len(query.Wants) > 0 {
		queries = append(queries, query)
	}
	return queries
}
