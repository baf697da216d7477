package ledger

import (
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/tree"
)

// A Turn is a slot in which a deal began to miss slots, or to answer again.
type Turn struct {
	_      struct{} `cbor:",toarray"`
	Slot   uint64
	TimeMS uint64 // when it opened: the time of the slot before
}

// A Tally is a deal's whole record up to some slot: a hash chain over its turns.
type Tally struct {
	_      struct{} `cbor:",toarray"`
	Hash   tree.Hash
	Missed bool // that slot was
}

// FirstTally returns the tally of a deal that has missed no slot.
func FirstTally(deal DealID) Tally { return Tally{Hash: digest.Sum("tally", deal[:])} }

// After returns the tally once the deal has taken a turn.
func (t Tally) After(turn Turn) Tally {
	return Tally{Hash: digest.Sum("turn", t.Hash[:], digest.Uint64(turn.Slot), digest.Uint64(turn.TimeMS)), Missed: !t.Missed}
}

// Tallies are what the open slot's entries continue from. Outlines do not give them, so they are no part of a State.
type Tallies struct {
	// Deals need not list those that have missed no slot.
	Deals map[DealID]Tally
	// Past is the Header.Past that the open slot must have.
	Past tree.Hash
}

// TalliesAfter returns the tallies that a slot of format 2 leaves.
func TalliesAfter(entries []Entry) *Tallies {
	t := &Tallies{Deals: make(map[DealID]Tally, len(entries))}
	for _, entry := range entries {
		t.Deals[entry.Deal] = Tally{Hash: entry.Tally, Missed: entry.Missed()}
	}
	return t
}

// tally returns a deal's tally with its entry in the open slot.
func (s *State) tally(before *Tallies, entry Entry) Tally {
	tally, known := before.Deals[entry.Deal]
	if !known {
		tally = FirstTally(entry.Deal)
	}
	if tally.Missed != entry.Missed() {
		tally = tally.After(Turn{Slot: s.Size(), TimeMS: s.last.TimeMS})
	}
	return tally
}

// CheckTallies reports whether the open slot, of format 2, continues the tallies before it, and closes no deal for an outage that they do not show.
func (s *State) CheckTallies(slot *Slot, before *Tallies) error {
	if slot.Outline.Header.Past != before.Past {
		return RuleTally.Errorf("slot %d misstates the outages from before the upgrade", s.Size())
	}
	for _, entry := range slot.Entries {
		if entry.Tally != s.tally(before, entry).Hash {
			return RuleTally.Errorf("slot %d misstates the outages of deal %s", s.Size(), entry.Deal.Short())
		}
	}
	for _, update := range slot.Outline.Updates {
		if err := before.CheckCauses(s.genesis.ID(), update); err != nil {
			return err
		}
	}
	return nil
}
