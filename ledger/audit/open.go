package audit

import (
	"context"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// openAll carries out a plan with whichever peers can.
func (v *verifier) openAll(ctx context.Context, p plan) error {
	for _, query := range p.queries(v.head.Size) {
		err := v.withAny(ctx, func(peer Peer) error { return v.ask(ctx, peer, query, p) })
		if err != nil {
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

// ask sends one of a plan's queries to a peer, and checks the reply.
func (v *verifier) ask(ctx context.Context, peer Peer, query ledger.Query, p plan) error {
	openings, err := peer.Open(ctx, query)
	if err != nil {
		return err
	}
	if err := v.check(query, openings, p); err != nil {
		return err
	}
	v.record(openings)
	return nil
}

// An answer is a deal's proof for one slot, which has been opened and not yet verified.
type answer struct {
	slot      uint64
	deal      *history
	statement ledger.Statement
}

// check holds a reply to the head, to its query and to the deals' histories, and remembers its headers.
func (v *verifier) check(query ledger.Query, openings ledger.Openings, p plan) error {
	if len(openings.Finding) > 0 {
		return ledger.RuleEncoding.Errorf("slots come with a finding that was not asked for")
	}
	headers := make([]ledger.Header, len(openings.Slots))
	for i := range openings.Slots {
		headers[i] = openings.Slots[i].Header
	}
	before, err := v.head.OpenHeaders(query.Slots(), headers, openings.Path)
	if err != nil {
		return err
	}
	if err := v.checkSequence(headers); err != nil {
		return err
	}

	answers := make([][]answer, len(headers))
	errs := parallel.Try(len(headers), 0, func(i int) (err error) {
		slot := headers[i].Number
		// The seed comes from the path, never from the prover. That chains the slots.
		seed := v.genesis.Seed(slot, before[i])
		answers[i], err = v.checkSlot(&openings.Slots[i], seed, p[slot])
		return err
	})
	if err := parallel.First(errs); err != nil {
		return err
	}
	if err := v.checkProofs(slices.Concat(answers...)); err != nil {
		return err
	}

	for i, header := range headers {
		slot := header.Number
		if err := v.date(slot, header.TimeMS); err != nil {
			return err
		}
		// A full audit would keep every header that it ever saw, if it kept those of its samples.
		sampled := p[slot].work > 0
		if !sampled || v.isHandover(slot) {
			v.slots[slot] = opened{header: header, before: before[i]}
		}
	}
	return nil
}

// checkSequence holds ascending headers to the period and the rosters, from the founding to the head.
func (v *verifier) checkSequence(headers []ledger.Header) error {
	earlier := ledger.Header{TimeMS: v.genesis.FoundedMS}
	sealed := uint64(0) // the number of slots up to earlier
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
		earlier = header
		sealed = header.Number + 1
	}
	return nil
}

// checkSlot checks one slot's work and entries, and returns the answers whose proofs are to be verified.
func (v *verifier) checkSlot(opening *ledger.Opening, seed tree.Hash, n need) ([]answer, error) {
	slot := opening.Header.Number
	if err := v.checkWork(opening, seed, n.work); err != nil {
		return nil, err
	}
	entries, err := findEntries(opening, n.deals)
	if err != nil {
		return nil, err
	}
	var answers []answer
	for i, h := range n.deals {
		entry, revision := entries[i], h.revisionIn(slot)
		if err := h.checkEntry(slot, entry, revision); err != nil {
			return nil, err
		}
		if !h.span.Contains(slot) || entry.Missed() {
			continue
		}
		// What the ledger only recorded, nobody has verified.
		onlyRecorded := revision != nil && !schemeOf(revision.Terms.Scheme).ledgerVerifies()
		if !n.trustProofs || onlyRecorded {
			statement := revision.Statement(v.genesis, seed, entry.Proof)
			answers = append(answers, answer{slot: slot, deal: h, statement: statement})
		}
	}
	return answers, nil
}

// checkWork checks the opening of a slot's work. wanted is as in ledger.Want.
func (v *verifier) checkWork(opening *ledger.Opening, seed tree.Hash, wanted uint32) error {
	slot := opening.Header.Number
	if wanted == 0 {
		if len(opening.Work) > 0 {
			return ledger.RuleEncoding.Errorf("slot %d comes with work that was not asked for", slot)
		}
		return nil
	}
	work := v.head.Charter.Work(slot)
	if err := work.VerifyOpening(seed, opening.Header.Work, int(wanted-1), opening.Work); err != nil {
		return ledger.RuleWork.Errorf("slot %d: %w", slot, err)
	}
	return nil
}

// checkEntry holds a history to its entry in a slot, which is nil if the slot has none.
// revision is the one in force there, or nil.
func (h *history) checkEntry(slot uint64, entry *ledger.Entry, revision *ledger.Deal) error {
	listed := entry != nil
	if listed != h.Life.Contains(slot) || (revision != nil && entry.Revision != revision.Terms.Number) {
		return ledger.RuleEntries.Errorf("slot %d does not hold deal %s at the revision then in force", slot, h.id.Short())
	}
	if listed && entry.Revision > h.Revision {
		return ledger.RuleEntries.Errorf("slot %d holds a later revision of deal %s than the newest claimed",
			slot, h.id.Short())
	}
	if !h.span.Contains(slot) {
		return nil
	}
	if entry.Missed() != h.missed.contains(slot) {
		return ledger.RuleClaim.Errorf("the ledger contradicts the claim on whether deal %s missed slot %d",
			h.id.Short(), slot)
	}
	if !h.source.agreesWithTally(slot, entry) {
		return ledger.RuleTally.Errorf("the outages claimed for deal %s are not those that slot %d tallies",
			h.id.Short(), slot)
	}
	return nil
}

// findEntries returns each deal's entry, or nil where the slot provably has none.
func findEntries(opening *ledger.Opening, deals []*history) ([]*ledger.Entry, error) {
	slot := opening.Header.Number
	committed, shown := opening.Header.Entries, opening.Entries
	indexes := make([]uint64, len(shown))
	leaves := make([]tree.Hash, len(shown))
	for i, placed := range shown {
		indexes[i] = placed.Index
		leaves[i] = placed.Entry.Leaf()
	}
	showsAnything := len(shown) > 0 || len(opening.Path) > 0
	if showsAnything && !committed.Opens(indexes, leaves, opening.Path) {
		return nil, ledger.RulePath.Errorf("the entries shown are not those of slot %d", slot)
	}

	entries := make([]*ledger.Entry, len(deals))
	used := make([]bool, len(shown))
	for i, h := range deals {
		at, found := slices.BinarySearchFunc(shown, h.id, func(p ledger.PlacedEntry, id ledger.DealID) int {
			return p.Entry.Deal.Compare(id)
		})
		if found {
			entries[i] = &shown[at].Entry
			used[at] = true
			continue
		}
		// A deal has no entry if those on either side of its ID are adjacent.
		gapStart, gapEnd := uint64(0), committed.Size
		if at > 0 {
			gapStart = shown[at-1].Index + 1
			used[at-1] = true
		}
		if at < len(shown) {
			gapEnd = shown[at].Index
			used[at] = true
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
func (v *verifier) checkProofs(answers []answer) error {
	slices.SortStableFunc(answers, func(a, b answer) int { return a.deal.id.Compare(b.deal.id) })
	statements := make([]ledger.Statement, len(answers))
	for i := range answers {
		statements[i] = answers[i].statement
	}
	verify := func(from, to int) []error { return ledger.VerifyProofs(statements[from:to], 0) }
	// A ProofChecker gets all at once, so that it can tell how far it has come.
	if v.proofs != nil && len(answers) > 0 {
		results := v.proofs.VerifyProofs(statements)
		if len(results) != len(answers) {
			return fmt.Errorf("%d proofs were to be checked, and %d were", len(answers), len(results))
		}
		verify = func(from, to int) []error { return results[from:to] }
	}

	for from := 0; from < len(answers); {
		h := answers[from].deal
		to := from
		for to < len(answers) && answers[to].deal == h {
			to++
		}
		for i, err := range verify(from, to) {
			if err != nil {
				return ledger.RuleProof.Errorf("slot %d, deal %s: %w", answers[from+i].slot, h.id.Short(), err)
			}
		}
		for _, a := range answers[from:to] {
			if !schemeOf(a.statement.Scheme).ledgerVerifies() {
				h.recorded = append(h.recorded, a)
			}
		}
		h.verifyRecorded(v.key)
		from = to
	}
	return nil
}
