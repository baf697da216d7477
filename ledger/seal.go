package ledger

import (
	"slices"
	"time"

	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// Contents is what a time node has gathered for the open slot.
type Contents struct {
	Now      time.Time
	WorkRoot tree.Hash
	Work     poet.Proof
	Answers  map[DealID][]byte // verified proofs
	Updates  []Update          // each passed CheckUpdate
	Rosters  []Roster
}

// Seal builds the open slot. Its time is Now, unless the clock has stepped back.
func (s *State) Seal(c Contents) *Slot {
	slot := &Slot{Work: c.Work, Entries: make([]Entry, len(s.deals))}
	for i, deal := range s.deals {
		slot.Entries[i] = Entry{Deal: deal.ID, Revision: deal.Terms.Number, Proof: c.Answers[deal.ID]}
	}
	slot.Outline = Outline{
		Header: Header{
			Number: s.Size(),
			TimeMS: max(uint64(max(c.Now.UnixMilli(), 0)), s.last.TimeMS+s.genesis.PeriodMS),
			Work:   c.WorkRoot,
			Epoch:  uint64(len(s.rosters) + len(c.Rosters)),
		},
		Updates: slices.SortedFunc(slices.Values(c.Updates), func(a, b Update) int { return a[0].Terms.Volume.Compare(b[0].Terms.Volume) }),
		Rosters: c.Rosters,
	}
	slot.Commit()
	return slot
}

// CheckProofs verifies the open slot's work and every entry. A proof that
// equals the deal's in verified, which may be nil, is not verified again.
func (s *State) CheckProofs(slot *Slot, verified map[DealID][]byte) error {
	header, seed := slot.Outline.Header, s.Seed()
	if err := s.genesis.Work().Verify(seed, header.Work, slot.Work); err != nil {
		return RuleWork.Errorf("slot %d: %w", s.Size(), err)
	}
	if header.Entries != commit(slot.EntryLeaves()) {
		return RulePath.Errorf("the entries of slot %d are not the ones in its header", s.Size())
	}
	if !slices.EqualFunc(slot.Entries, s.deals, func(e Entry, d *Deal) bool { return e.Deal == d.ID && e.Revision == d.Terms.Number }) {
		return RuleEntries.Errorf("the entries of slot %d are not the deals in force at their revisions", s.Size())
	}
	var statements []Statement
	var deals []DealID
	for i, entry := range slot.Entries {
		if !entry.Missed() && !slices.Equal(entry.Proof, verified[entry.Deal]) {
			statements, deals = append(statements, s.deals[i].Statement(s.genesis, seed, entry.Proof)), append(deals, entry.Deal)
		}
	}
	for i, err := range VerifyProofs(statements, 0) {
		if err != nil {
			return RuleProof.Errorf("slot %d, deal %s: %w", s.Size(), deals[i].Short(), err)
		}
	}
	return nil
}
