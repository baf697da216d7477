package ledger_test

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// amended returns a ledger with no deals, whose slot 1 admitted an upgrade from slot 5 on.
func amended() *sim.Chain {
	c := sim.New(sim.NewFormat1Genesis())
	c.Run(1)
	c.Push(sealAmendments(c, amendment(c, func(a *ledger.Amendment) { a.Slot = 5 })))
	return c
}

// amendment returns the next one, changed and then signed by the admin.
func amendment(c *sim.Chain, change func(*ledger.Amendment)) ledger.Amendment {
	a := c.State.Charter().Draft()
	a.Format, a.WorkLeaves = ledger.NewestFormat, 7
	change(&a)
	a.Sign(c.Genesis.ID(), sim.Key("admin"))
	return a
}

func sealAmendments(c *sim.Chain, amendments ...ledger.Amendment) *ledger.Slot {
	contents := c.Contents()
	contents.Amendments = amendments
	return c.State.Seal(contents)
}

// tipWith returns the tip of time nodes who admit any amendment.
func tipWith(t *testing.T, c *sim.Chain, a ledger.Amendment) ledger.Tip {
	c = c.Fork()
	c.PushAs(sealAmendments(c, a), c.State.WithHistory(slices.Concat(c.State.Charter().Amendments, []ledger.Amendment{a}), nil))
	return must.Get(c.Tip(t.Context()))
}

func TestBrokenAmendmentsFailInASlotAndInATip(t *testing.T) {
	c := amended()
	valid := amendment(c, func(*ledger.Amendment) {})
	stranger, elsewhere := valid, valid
	stranger.Sign(c.Genesis.ID(), sim.Key("time"))
	elsewhere.Sign(ledger.CID{1}, sim.Key("admin"))
	for name, test := range map[string]struct {
		amendment ledger.Amendment
		want      error
	}{
		"valid":                {valid, nil},
		"not the admin's":      {stranger, ledger.RuleAmendment},
		"of another network":   {elsewhere, ledger.RuleAmendment},
		"skips the last":       {amendment(c, func(a *ledger.Amendment) { a.Previous = c.Genesis.ID() }), ledger.RuleAmendment},
		"in the last's slot":   {amendment(c, func(a *ledger.Amendment) { a.Slot = 5 }), ledger.RuleAmendment},
		"back to format 1":     {amendment(c, func(a *ledger.Amendment) { a.Format = ledger.Format }), ledger.RuleAmendment},
		"no work":              {amendment(c, func(a *ledger.Amendment) { a.WorkLeaves = 0 }), ledger.RuleAmendment},
		"too much work":        {amendment(c, func(a *ledger.Amendment) { a.WorkLeaves = 1<<40 + 1 }), ledger.RuleAmendment},
		"a format yet unknown": {amendment(c, func(a *ledger.Amendment) { a.Format++ }), codec.ErrNewer},
	} {
		_, inSlot := c.State.Next(&sealAmendments(c, test.amendment).Outline)
		_, inTip := c.Genesis.VerifyTip(tipWith(t, c, test.amendment))
		if !errors.Is(inSlot, test.want) || !errors.Is(inTip, test.want) {
			t.Errorf("%s: in a slot: %v; in a tip: %v", name, inSlot, inTip)
		}
	}
}

func TestAnAmendmentNeverGovernsTheSlotThatAdmitsIt(t *testing.T) {
	c := stored()
	for slot, want := range map[uint64]error{1: ledger.RuleAmendment, 2: ledger.RuleAmendment, 3: nil} {
		if _, err := c.State.Next(&sealAmendments(c, amendment(c, func(a *ledger.Amendment) { a.Slot = slot })).Outline); !errors.Is(err, want) {
			t.Errorf("from slot %d: %v", slot, err)
		}
	}
}

func TestNoAmendmentFollowsOneForTheLastPossibleSlot(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Push(sealAmendments(c, amendment(c, func(a *ledger.Amendment) { a.Slot = math.MaxUint64 })))
	next := amendment(c, func(a *ledger.Amendment) { a.Slot = 5 })
	wantRule(t, c.State.CheckAmendment(&next), ledger.RuleAmendment)
}

func TestASlotCountsItsOneAmendment(t *testing.T) {
	c := amended()
	next := amendment(c, func(*ledger.Amendment) {})
	over, under, unrecorded := sealAmendments(c), sealAmendments(c, next), sealAmendments(c, next)
	over.Outline.Header.Amended++
	under.Outline.Header.Amended--
	// Each of the two is valid by itself.
	for _, slot := range []*ledger.Slot{over, under, sealAmendments(c, next, next)} {
		wantRule(t, checkSlot(c, slot), ledger.RuleAmendment)
	}
	unrecorded.Outline.Amendments[0] = amendment(c, func(a *ledger.Amendment) { a.WorkLeaves++ })
	wantRule(t, checkSlot(c, unrecorded), ledger.RulePath)
}

func TestAmendmentsAreBounded(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	for count, want := range map[int]error{ledger.MaxAmendments - 1: nil, ledger.MaxAmendments: ledger.RuleLimit} {
		c.State = c.State.WithHistory(make([]ledger.Amendment, count), nil)
		next := amendment(c, func(*ledger.Amendment) {})
		if err := c.State.CheckAmendment(&next); !errors.Is(err, want) {
			t.Errorf("after %d: %v", count, err)
		}
	}
}

func TestEachSlotHasTheRulesOfItsAmendment(t *testing.T) {
	c := amended()
	c.Push(sealAmendments(c, amendment(c, func(a *ledger.Amendment) { a.Slot, a.WorkLeaves = 7, 20 })))
	for slot := c.State.Size(); slot < 9; slot++ {
		format, leaves := uint64(ledger.Format), c.Genesis.WorkLeaves
		if slot >= 5 {
			format, leaves = ledger.NewestFormat, []uint64{7, 7, 20, 20}[slot-5]
		}
		charter := c.State.Charter()
		if charter.Format(slot) != format || c.State.Work().Leaves != leaves || c.State.Tallied() != (slot >= 5) || c.Head().Tallied() != (slot > 5) {
			t.Errorf("slot %d has format %d and %d leaves", slot, charter.Format(slot), c.State.Work().Leaves)
		}
		sealed := c.State.Seal(c.Contents())
		if err := checkSlot(c, sealed); err != nil {
			t.Fatal(err)
		}
		c.Push(sealed)
	}
	for span, leaves := range map[ledger.Span]uint64{{From: 0, To: 4}: 12, {From: 0, To: 5}: 7, {From: 6, To: 8}: 7, {From: 7, To: 8}: 20} {
		if got := c.State.Charter().LeastHashes(span); got != leaves*uint64(c.Genesis.ChainLength) {
			t.Errorf("%v: %d hashes", span, got)
		}
	}
	contents := c.Contents()
	contents.WorkRoot, contents.Work, _ = c.Genesis.Work().Prove(t.Context(), c.State.Seed())
	wantRule(t, checkSlot(c, c.State.Seal(contents)), ledger.RuleWork)
}

func TestAHeaderCountsAndNamesTheChartersAmendments(t *testing.T) {
	c := amended()
	c.Push(sealAmendments(c, amendment(c, func(a *ledger.Amendment) { a.Slot = 7 })))
	first, second := c.Slots[1].Outline.Header.Amendment, c.State.Last().Amendment
	for header, want := range map[ledger.Header]error{
		{Number: 4}: nil,
		{Number: 6, Amended: 1, Amendment: first}:  nil,
		{Number: 7, Amended: 1, Amendment: first}:  ledger.RuleAmendment,
		{Number: 6, Amended: 1, Amendment: second}: ledger.RuleAmendment,
		{Number: 6, Amended: 3, Amendment: second}: ledger.RuleAmendment,
	} {
		if err := c.State.Charter().CheckHeader(header); !errors.Is(err, want) {
			t.Errorf("%+v: %v", header, err)
		}
	}
}

// An admin whose amendment is not admitted in time signs another. A peer could move the upgrade by showing the first.
func TestASpareAmendmentCannotStandInForTheOneAdmitted(t *testing.T) {
	c := sim.New(sim.NewFormat1Genesis())
	spare := amendment(c, func(a *ledger.Amendment) { a.Slot = 1 })
	c.Run(1)
	slot := sealAmendments(c, amendment(c, func(a *ledger.Amendment) { a.Slot = 3 }))
	misnamed := *slot
	misnamed.Outline.Header.Amendment = tree.Hash(spare.CID())
	wantRule(t, checkSlot(c, &misnamed), ledger.RuleAmendment)
	c.Push(slot)
	tip := c.Head().Tip
	tip.Amendments = []ledger.Amendment{spare}
	_, err := c.Genesis.VerifyTip(tip)
	wantRule(t, err, ledger.RuleAmendment)
}

func TestATipShowsAllItsAmendments(t *testing.T) {
	c := amended()
	miscounting, slot := c.Fork(), sealAmendments(c)
	slot.Outline.Header.Amended++
	miscounting.PushAs(slot, c.State)
	_, err := c.Genesis.VerifyTip(must.Get(miscounting.Tip(t.Context())))
	wantRule(t, err, ledger.RuleAmendment)
	for _, shown := range [][]ledger.Amendment{nil, {c.Head().Tip.Amendments[0], amendment(c, func(*ledger.Amendment) {})}} {
		tip := c.Head().Tip
		tip.Amendments = shown
		_, err := c.Genesis.VerifyTip(tip)
		wantRule(t, err, ledger.RuleAmendment)
	}
}

// A peer could otherwise send anyone off to look for a newer build.
func TestOnlyASignedHeadSaysThatTheBuildIsTooOld(t *testing.T) {
	c := amended()
	tip := c.Head().Tip
	tip.Amendments = slices.Clone(tip.Amendments)
	tip.Amendments[0].Format++
	_, err := c.Genesis.VerifyTip(tip)
	wantRule(t, err, ledger.RuleAmendment)
	c.Signers = signers("stranger")
	_, err = c.Genesis.VerifyTip(tipWith(t, c, amendment(c, func(a *ledger.Amendment) { a.Format++ })))
	wantRule(t, err, ledger.RuleHead)
}

func FuzzAmendedTip(f *testing.F) {
	c := amended()
	f.Add(codec.Encode(c.Head().Tip))
	c.Run(4)
	c.Amend(9)
	f.Add(codec.Encode(c.Head().Tip))
	f.Fuzz(func(t *testing.T, data []byte) {
		tip, err := codec.Decode[ledger.Tip](data)
		if err != nil {
			return
		}
		if !bytes.Equal(codec.Encode(tip), data) {
			t.Fatal("it encodes differently")
		}
		head, err := c.Genesis.VerifyTip(tip)
		if err != nil {
			return
		}
		last := c.Slots[head.Size-1].Outline.Header
		if tip.Last != last || !slices.Equal(head.Charter.Amendments, c.State.Charter().Amendments[:last.Amended]) {
			t.Fatal("it shows another header or other amendments than the ledger's")
		}
	})
}
