package ledger

import (
	"cmp"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/proofs/tree"
)

// A Tip is a signed head with all that is needed to check it from the genesis.
// It is what time nodes gossip, and it is the challenge for the next slot.
type Tip struct {
	_          struct{} `cbor:",toarray"`
	Note       []byte   // the C2SP signed note
	Rosters    []Roster // every change of time nodes so far
	Last       Header   // zero if the ledger is empty
	Path       tree.Proof
	Amendments []Amendment `codec:"later"` // every one so far
}

// A Head is a tip that has been verified. It is immutable.
type Head struct {
	Commitment
	Tip     Tip
	Before  tree.Hash // the root without the last slot
	Time    time.Time // when the last slot was sealed, or the network founded
	Members []Identity
	Charter Charter
}

// Tallied reports whether the head commits to tallies and to volumes' states.
func (h *Head) Tallied() bool { return h.Charter.FirstTallied() < max(h.Size, 1) }

// Estimate returns when a slot is sealed, at the normal pace from this head.
func (h *Head) Estimate(slot uint64) time.Time {
	seconds := (float64(slot) + 1 - float64(h.Size)) * h.Charter.Genesis.Period().Seconds()
	return time.Unix(h.Time.Unix()+int64(min(seconds, 1<<37)), 0).UTC()
}

// Compare orders heads from old to new. A later roster outranks any length,
// so that time nodes replaced by a handover cannot outgrow their successor.
func (h *Head) Compare(other *Head) int {
	return cmp.Or(cmp.Compare(len(h.Tip.Rosters), len(other.Tip.Rosters)), cmp.Compare(h.Size, other.Size))
}

// VerifyTip follows the rosters from the genesis and checks the head against them.
func (g *Genesis) VerifyTip(tip Tip) (*Head, error) {
	if uint64(len(tip.Rosters)) != tip.Last.Epoch {
		return nil, RuleRoster.Errorf("the head comes with %d of its %d rosters", len(tip.Rosters), tip.Last.Epoch)
	}
	for i := range tip.Rosters {
		if err := g.checkRoster(tip.Rosters[:i], &tip.Rosters[i]); err != nil {
			return nil, err
		}
	}
	if uint64(len(tip.Amendments)) != tip.Last.Amended || newestOf(tip.Amendments) != tip.Last.Amendment {
		return nil, RuleAmendment.Errorf("the %d amendments that come with the head are not its %d", len(tip.Amendments), tip.Last.Amended)
	}
	head := &Head{Tip: tip, Charter: Charter{g, tip.Amendments}, Members: g.Members(tip.Rosters), Time: Header{TimeMS: g.FoundedMS}.Time()}
	var err error
	if head.Commitment, err = g.openNote(tip.Note, head.Members); err != nil {
		return nil, err
	}
	if head.Size == 0 {
		if head.Root != tree.Root(nil) || tip.Last != (Header{}) || len(tip.Path) > 0 {
			return nil, RulePath.Errorf("the head of an empty ledger shows a slot")
		}
		return head, nil
	}
	before, err := head.OpenHeaders([]uint64{head.Size - 1}, []Header{tip.Last}, tip.Path)
	if err != nil {
		return nil, err
	}
	// These come last, so that only a signed head can say that this build is too old.
	for i := range tip.Amendments {
		if err := (Charter{g, tip.Amendments[:i]}).check(&tip.Amendments[i]); err != nil {
			return nil, err
		}
	}
	head.Before, head.Time = before[0], tip.Last.Time()
	return head, g.CheckPace(Header{TimeMS: g.FoundedMS}, tip.Last, head.Size)
}

// CheckPace reports whether there is time for that many slots between two headers.
func (g *Genesis) CheckPace(earlier, later Header, slots uint64) error {
	if later.TimeMS < earlier.TimeMS || later.TimeMS >= maxMillis || (later.TimeMS-earlier.TimeMS)/g.PeriodMS < slots {
		return RulePace.Errorf("slot %d was sealed sooner than the period allows", later.Number)
	}
	return nil
}

// OpenHeaders checks that headers are the slots with these numbers in the
// ledger c. It returns, for each, the root over the slots before it: the only
// source of a slot's seed, and the proof that c extends an earlier head.
func (c Commitment) OpenHeaders(numbers []uint64, headers []Header, path tree.Proof) ([]tree.Hash, error) {
	if len(headers) != len(numbers) {
		return nil, RulePath.Errorf("%d slots came for %d asked", len(headers), len(numbers))
	}
	before := make([]tree.Hash, len(headers))
	root, err := path.Root(c.Size, numbers, func(i int, earlier tree.Hash) tree.Hash {
		before[i] = earlier
		return headers[i].Leaf()
	})
	if err != nil || root != c.Root {
		return nil, RulePath.Errorf("the slots shown are not the ones asked for under the signed head")
	}
	for i, header := range headers {
		if header.Number != numbers[i] {
			return nil, RuleOrder.Errorf("the slot at position %d calls itself %d", numbers[i], header.Number)
		}
	}
	return before, nil
}

// A Conflict is two validly signed heads that cannot lie on one ledger.
type Conflict struct {
	_          struct{} `cbor:",toarray"`
	One, Other Tip
}

var conflictFile = codec.File[*Conflict]{Kind: "conflict", Version: 1}

// Encode returns the conflict as a file of evidence.
func (c *Conflict) Encode() []byte { return conflictFile.Encode(c) }

func (c *Conflict) Error() string { return c.Unwrap().Error() }

// Unwrap makes a conflict match RuleHistory.
func (c *Conflict) Unwrap() error {
	return RuleHistory.Errorf("the time nodes signed two histories, ending in slots %d and %d", c.One.Last.Number, c.Other.Last.Number)
}
