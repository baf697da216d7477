package audit

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A plan says what to open, by slot.
type plan map[uint64]need

type need struct {
	work  uint32 // as in ledger.Want
	deals []*history
	bare  bool // the time nodes are trusted to have verified the entries' proofs
}

// bare marks every slot so.
func (p plan) bare() plan {
	for slot, n := range p {
		n.bare = true
		p[slot] = n
	}
	return p
}

func (p plan) header(slot uint64) {
	if _, planned := p[slot]; !planned {
		p[slot] = need{}
	}
}

func (p plan) entry(slot uint64, h *history) {
	if n := p[slot]; !slices.Contains(n.deals, h) {
		n.deals = append(n.deals, h)
		p[slot] = n
	}
}

// queries divides the plan into requests that a peer will accept.
func (p plan) queries(size uint64) (queries []ledger.Query) {
	deals := 0
	for _, slot := range slices.Sorted(maps.Keys(p)) {
		want, weight := ledger.Want{Slot: slot, Work: p[slot].work}, 0
		for _, h := range p[slot].deals {
			want.Deals, weight = append(want.Deals, h.id), weight+h.weight
		}
		deals += weight
		if len(queries) == 0 || len(queries[len(queries)-1].Wants) == ledger.MaxWants || deals > ledger.MaxWantedDeals {
			queries, deals = append(queries, ledger.Query{Size: size}), weight
		}
		last := &queries[len(queries)-1]
		last.Wants = append(last.Wants, want)
	}
	return queries
}

// openAll carries out a plan with whichever peers can.
func (v *verifier) openAll(ctx context.Context, p plan) error {
	for _, query := range p.queries(v.head.Size) {
		if err := v.withAny(ctx, func(peer Peer) error { return v.ask(ctx, peer, query, p) }); err != nil {
			return err
		}
	}
	return nil
}

// openFrom carries out a plan with one peer.
func (v *verifier) openFrom(ctx context.Context, peer Peer, p plan) error {
	for _, query := range p.queries(v.head.Size) {
		if err := v.ask(ctx, peer, query, p); err != nil {
			return err
		}
	}
	return nil
}

func (v *verifier) ask(ctx context.Context, peer Peer, query ledger.Query, p plan) error {
	openings, err := peer.Open(ctx, query)
	if err != nil {
		return err
	}
	if err := v.check(query, openings, p); err != nil {
		return err
	}
	v.note(openings)
	return nil
}

// A proven entry awaits the check of its proof.
type proven struct {
	slot      uint64
	deal      *history
	statement ledger.Statement
}

func (v *verifier) check(query ledger.Query, openings ledger.Openings, p plan) error {
	headers := make([]ledger.Header, len(openings.Slots))
	for i := range openings.Slots {
		headers[i] = openings.Slots[i].Header
	}
	if len(openings.Finding) > 0 {
		return ledger.RuleEncoding.Errorf("slots come with a finding that was not asked for")
	}
	before, err := v.head.OpenHeaders(query.Slots(), headers, openings.Path)
	if err != nil {
		return err
	}
	if err := v.checkSequence(headers); err != nil {
		return err
	}
	found := make([][]proven, len(headers))
	err = parallel.First(parallel.Try(len(headers), 0, func(i int) (err error) {
		// The seed comes from the path, never from the prover. That chains the slots.
		slot := headers[i].Number
		found[i], err = v.checkSlot(&openings.Slots[i], v.genesis.Seed(slot, before[i]), p[slot])
		return err
	}))
	if err != nil {
		return err
	}
	if err := v.checkProofs(slices.Concat(found...)); err != nil {
		return err
	}
	for i, header := range headers {
		if err := v.date(header.Number, header.TimeMS); err != nil {
			return err
		}
		// A full audit would otherwise keep every header that it ever saw.
		if p[header.Number].work == 0 || slices.ContainsFunc(v.handovers, func(r ledger.Roster) bool { return r.Slot == header.Number }) {
			v.slots[header.Number] = opened{header, before[i]}
		}
	}
	return nil
}

// checkSequence holds ascending headers to the period and the rosters, from the founding to the head.
func (v *verifier) checkSequence(headers []ledger.Header) error {
	earlier, sealed := ledger.Header{TimeMS: v.genesis.FoundedMS}, uint64(0)
	for _, header := range append(slices.Clip(headers), v.head.Tip.Last) {
		if err := v.genesis.CheckPace(earlier, header, header.Number+1-sealed); err != nil {
			return err
		}
		// Otherwise replaced time nodes could sign on top of their successors' slots.
		if header.Epoch < earlier.Epoch {
			return ledger.RuleRoster.Errorf("slot %d goes back to time nodes that were replaced", header.Number)
		}
		if err := v.head.Charter.CheckHeader(header); err != nil {
			return err
		}
		if header.Amended < earlier.Amended {
			return ledger.RuleAmendment.Errorf("slot %d takes an amendment back", header.Number)
		}
		earlier, sealed = header, header.Number+1
	}
	return nil
}

func (v *verifier) checkSlot(opening *ledger.Opening, seed tree.Hash, n need) (found []proven, err error) {
	slot := opening.Header.Number
	if n.work == 0 && len(opening.Work) > 0 {
		return nil, ledger.RuleEncoding.Errorf("slot %d comes with work that was not asked for", slot)
	}
	if n.work > 0 {
		if err := v.head.Charter.Work(slot).VerifyOpening(seed, opening.Header.Work, int(n.work-1), opening.Work); err != nil {
			return nil, ledger.RuleWork.Errorf("slot %d: %w", slot, err)
		}
	}
	entries, err := findEntries(opening, n.deals)
	if err != nil {
		return nil, err
	}
	for i, h := range n.deals {
		deal, entry := h.at(slot), entries[i]
		if h.Life.Contains(slot) != (entry != nil) || deal != nil && entry.Revision != deal.Terms.Number {
			return nil, ledger.RuleEntries.Errorf("slot %d does not hold deal %s at the revision then in force", slot, h.id.Short())
		}
		if entry != nil && entry.Revision > h.Revision {
			return nil, ledger.RuleEntries.Errorf("slot %d holds a later revision of deal %s than the newest claimed", slot, h.id.Short())
		}
		if !h.span.Contains(slot) {
			continue
		}
		if entry.Missed() != h.missed.contains(slot) {
			return nil, ledger.RuleClaim.Errorf("the ledger contradicts the claim on whether deal %s missed slot %d", h.id.Short(), slot)
		}
		if h.summed != nil && slot >= v.head.Charter.FirstTallied() && entry.Tally != h.tallyIn(slot) {
			return nil, ledger.RuleTally.Errorf("the outages claimed for deal %s are not those that slot %d tallies", h.id.Short(), slot)
		}
		// What the ledger only recorded, nobody has verified.
		if !entry.Missed() && (!n.bare || deal != nil && deal.Terms.Scheme == ledger.SchemeDelegated) {
			found = append(found, proven{slot, h, deal.Statement(v.genesis, seed, entry.Proof)})
		}
	}
	return found, nil
}

// findEntries returns each deal's entry, or nil where the slot provably has none.
func findEntries(opening *ledger.Opening, deals []*history) ([]*ledger.Entry, error) {
	slot, committed, shown := opening.Header.Number, opening.Header.Entries, opening.Entries
	indexes, leaves := make([]uint64, len(shown)), make([]tree.Hash, len(shown))
	for i, placed := range shown {
		indexes[i], leaves[i] = placed.Index, placed.Entry.Leaf()
	}
	if len(shown)+len(opening.Path) > 0 && !committed.Opens(indexes, leaves, opening.Path) {
		return nil, ledger.RulePath.Errorf("the entries shown are not those of slot %d", slot)
	}
	entries, used := make([]*ledger.Entry, len(deals)), make([]bool, len(shown))
	for i, h := range deals {
		at, found := slices.BinarySearchFunc(shown, h.id, func(p ledger.PlacedEntry, id ledger.DealID) int { return p.Entry.Deal.Compare(id) })
		if found {
			entries[i], used[at] = &shown[at].Entry, true
			continue
		}
		gapStart, gapEnd := uint64(0), committed.Size
		if at > 0 {
			gapStart, used[at-1] = shown[at-1].Index+1, true
		}
		if at < len(shown) {
			gapEnd, used[at] = shown[at].Index, true
		}
		if gapStart != gapEnd {
			return nil, ledger.RulePath.Errorf("the entry of deal %s in slot %d was left out", h.id.Short(), slot)
		}
	}
	if slices.Contains(used, false) {
		return nil, ledger.RuleEncoding.Errorf("slot %d comes with entries that were not asked for", slot)
	}
	return entries, nil
}

// checkProofs goes deal by deal. A deal's challenges share labels, which are then hashed and held once.
// A ProofChecker gets all at once, so that it can tell how far it has come.
func (v *verifier) checkProofs(entries []proven) error {
	slices.SortStableFunc(entries, func(a, b proven) int { return a.deal.id.Compare(b.deal.id) })
	statements := make([]ledger.Statement, len(entries))
	for i := range entries {
		statements[i] = entries[i].statement
	}
	verify := func(from, to int) []error { return ledger.VerifyProofs(statements[from:to], 0) }
	if v.proofs != nil && len(entries) > 0 {
		results := v.proofs.VerifyProofs(statements)
		if len(results) != len(entries) {
			return fmt.Errorf("%d proofs were to be checked, and %d were", len(entries), len(results))
		}
		verify = func(from, to int) []error { return results[from:to] }
	}
	for from, to := 0, 0; from < len(entries); from = to {
		h := entries[from].deal
		for to < len(entries) && entries[to].deal == h {
			to++
		}
		for i, err := range verify(from, to) {
			if err != nil {
				return ledger.RuleProof.Errorf("slot %d, deal %s: %w", entries[from+i].slot, h.id.Short(), err)
			}
		}
		for _, entry := range entries[from:to] {
			if entry.statement.Scheme == ledger.SchemeDelegated {
				h.recorded = append(h.recorded, entry)
			}
		}
		h.refute(v.key)
	}
	return nil
}
