package ledger

import (
	"crypto/ed25519"
	"fmt"
	"math"
	"sort"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// MaxAmendments bounds the amendments over a ledger's life.
const MaxAmendments = 1000

// An Amendment is the admin's record of the format and the work from one slot on.
// An earlier slot admits it, so it never changes the past.
type Amendment struct {
	_          struct{}  `cbor:",toarray"`
	Previous   CID       `json:"previous"` // the amendment before, or the genesis
	Slot       uint64    `json:"slot"`     // the first that it governs
	Format     uint64    `json:"format"`
	WorkLeaves uint64    `json:"work_leaves"`
	Signature  Signature `json:"signature"`
}

// CID names the amendment.
func (a *Amendment) CID() CID { return cidOf(a) }

func (a Amendment) message(network CID) []byte {
	a.Signature = Signature{}
	return signed("amendment", network, a)
}

// Sign adds the admin's signature.
func (a *Amendment) Sign(network CID, admin ed25519.PrivateKey) {
	a.Signature = sign(admin, a.message(network))
}

// newestOf returns what a header names a chain of amendments by.
func newestOf(amendments []Amendment) tree.Hash {
	if len(amendments) == 0 {
		return tree.Hash{}
	}
	return tree.Hash(amendments[len(amendments)-1].CID())
}

// A Charter is a genesis with a valid chain of amendments: the rules of every slot.
type Charter struct {
	Genesis    *Genesis
	Amendments []Amendment
}

// governing counts the amendments that have taken effect by a slot.
func (c Charter) governing(slot uint64) int {
	return sort.Search(len(c.Amendments), func(i int) bool { return c.Amendments[i].Slot > slot })
}

// at returns the amendment that governs a slot, or the genesis in that form.
func (c Charter) at(slot uint64) Amendment {
	if count := c.governing(slot); count > 0 {
		return c.Amendments[count-1]
	}
	return Amendment{Format: c.Genesis.Format, WorkLeaves: c.Genesis.WorkLeaves}
}

// Format returns a slot's format.
func (c Charter) Format(slot uint64) uint64 { return c.at(slot).Format }

// Work returns the parameters of a slot's proof of elapsed time.
func (c Charter) Work(slot uint64) poet.Params {
	params := c.Genesis.Work()
	params.Leaves = c.at(slot).WorkLeaves
	return params
}

// LeastHashes returns the least sequential work, in hashes, of any slot in a span.
func (c Charter) LeastHashes(span Span) uint64 {
	leaves := c.at(span.From).WorkLeaves
	for _, a := range c.Amendments {
		if span.Contains(a.Slot) {
			leaves = min(leaves, a.WorkLeaves)
		}
	}
	return leaves * uint64(c.Genesis.ChainLength)
}

// FirstTallied returns the first slot of format 2 or later, or math.MaxUint64 if none is due.
func (c Charter) FirstTallied() uint64 {
	switch {
	case c.Genesis.Format > Format:
		return 0
	case len(c.Amendments) > 0:
		return c.Amendments[0].Slot
	}
	return math.MaxUint64
}

// Draft returns an amendment that may come next, and changes nothing. The caller sets its slot and its changes.
func (c Charter) Draft() Amendment {
	last := c.at(math.MaxUint64)
	next := Amendment{Previous: c.Genesis.ID(), Slot: last.Slot + 1, Format: last.Format, WorkLeaves: last.WorkLeaves}
	if len(c.Amendments) > 0 {
		next.Previous = last.CID()
	}
	return next
}

// CheckHeader reports whether a header counts the charter's own amendments, and every one that governs its slot.
func (c Charter) CheckHeader(h Header) error {
	if h.Amended > uint64(len(c.Amendments)) || h.Amendment != newestOf(c.Amendments[:h.Amended]) {
		return RuleAmendment.Errorf("slot %d was sealed under other amendments than the head's", h.Number)
	}
	if h.Amended < uint64(c.governing(h.Number)) {
		return RuleAmendment.Errorf("slot %d was sealed before an amendment that would govern it", h.Number)
	}
	return nil
}

// check reports whether next may follow the charter's amendments.
func (c Charter) check(next *Amendment) error {
	g, due := c.Genesis, c.Draft()
	work := g.Work()
	work.Leaves = next.WorkLeaves
	switch {
	case len(c.Amendments) >= MaxAmendments:
		return RuleLimit.Errorf("a ledger can be amended %d times", MaxAmendments)
	case !g.Admin.verifies(next.message(g.ID()), next.Signature):
		return RuleAmendment.Errorf("the network's admin did not sign the amendment")
	case next.Previous != due.Previous || next.Slot <= c.at(math.MaxUint64).Slot:
		return RuleAmendment.Errorf("the amendment does not follow the last one")
	case next.Format > NewestFormat:
		return fmt.Errorf("the ledger has format %d from slot %d on, and this build knows %d; %w", next.Format, next.Slot, NewestFormat, codec.ErrNewer)
	case next.Format < NewestFormat:
		return RuleAmendment.Errorf("an amendment cannot lower the format, nor leave it at %d", Format)
	case work.Check() != nil:
		return RuleAmendment.Errorf("%w", work.Check())
	}
	return nil
}

// CheckAmendment reports whether the open slot may admit an amendment.
func (s *State) CheckAmendment(a *Amendment) error {
	if a.Slot <= s.Size() {
		return RuleAmendment.Errorf("the amendment had to be admitted before slot %d, and slot %d is open", a.Slot, s.Size())
	}
	return s.Charter().check(a)
}
