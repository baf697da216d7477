package audit

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// Here the time node and the storage nodes collude: they sign whatever they like.

// cheat seals n slots, each changed before its header commits to it.
func cheat(c *sim.Chain, n int, change func(*ledger.Slot)) {
	for range n {
		slot := c.State.Seal(c.Contents())
		change(slot)
		slot.Commit()
		c.PushAs(slot, c.State)
	}
}

func entryOf(slot *ledger.Slot, deal *ledger.Deal) *ledger.Entry {
	return &slot.Entries[slices.IndexFunc(slot.Entries, func(e ledger.Entry) bool { return e.Deal == deal.ID })]
}

func TestACheatingLedgerIsRejected(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		// A seed that ignores the slots before it, so that all are known on day one.
		chosen := func(c *sim.Chain) tree.Hash { return c.Genesis.Seed(c.State.Size(), tree.Root(nil)) }
		for name, test := range map[string]struct {
			change func(*sim.Chain, *ledger.Slot)
			rule   ledger.Rule
		}{
			"work in parallel from seeds chosen in advance": {func(c *sim.Chain, s *ledger.Slot) {
				s.Outline.Header.Work, s.Work, _ = c.Genesis.Work().Prove(t.Context(), chosen(c))
			}, ledger.RuleWork},
			"answers to seeds chosen in advance": {func(c *sim.Chain, s *ledger.Slot) {
				entryOf(s, c.Deal("v", "a")).Proof = c.Answer(c.Deal("v", "a"), chosen(c))
			}, ledger.RuleProof},
			"work skipped": {func(c *sim.Chain, s *ledger.Slot) {
				light := c.Genesis.Work()
				light.ChainLength = 1
				s.Outline.Header.Work, s.Work, _ = light.Prove(t.Context(), c.State.Seed())
			}, ledger.RuleWork},
			"answer replayed from another slot": {func(c *sim.Chain, s *ledger.Slot) {
				*entryOf(s, c.Deal("v", "a")) = *entryOf(&c.Slots[2], c.Deal("v", "a"))
			}, ledger.RuleProof},
			"answer replayed from another deal": {func(c *sim.Chain, s *ledger.Slot) {
				entryOf(s, c.Deal("v", "a")).Proof = entryOf(s, c.Deal("v", "b")).Proof
			}, ledger.RuleProof},
			"missed slot marked proven": {func(c *sim.Chain, s *ledger.Slot) {
				entryOf(s, c.Deal("v", "a")).Proof = make([]byte, 128)
			}, ledger.RuleProof},
			"old data under the new revision": {func(c *sim.Chain, s *ledger.Slot) {
				old := *c.Deal("v", "a")
				old.Labels = sim.Extent("a", 2)
				entryOf(s, &old).Proof = c.Answer(&old, c.State.Seed())
			}, ledger.RuleProof},
			"revision rolled back": {func(c *sim.Chain, s *ledger.Slot) { entryOf(s, c.Deal("v", "a")).Revision = 0 }, ledger.RuleEntries},
			"entry dropped": {func(c *sim.Chain, s *ledger.Slot) {
				s.Entries = slices.DeleteFunc(s.Entries, func(e ledger.Entry) bool { return e.Deal == c.Deal("v", "a").ID })
			}, ledger.RuleEntries},
			"misnumbered": {func(_ *sim.Chain, s *ledger.Slot) { s.Outline.Header.Number += 100 }, ledger.RuleOrder},
			"slots hurried after a stall": {func(c *sim.Chain, s *ledger.Slot) {
				s.Outline.Header.TimeMS = c.Genesis.FoundedMS + uint64((24 * time.Hour).Milliseconds())
			}, ledger.RulePace},
		} {
			t.Run(name, func(t *testing.T) {
				c, receipt := storedOn(g)
				c.Admit(c.Update("v", 9999, holdings{"a": sim.Extent("new", 2)}))
				c.Run(2)
				// The ends stay honest, so only the samples can find the middle.
				cheat(c, 20, func(s *ledger.Slot) { test.change(c, s) })
				c.Run(2)
				_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(samples(10)))
				wantRule(t, err, test.rule)
			})
		}
	})
}

func TestAnswersCannotBeFilledInAfterwards(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		c, receipt := storedOn(g)
		c.Run(3, "a")
		c.Run(5)
		rewritten, _ := storedOn(g)
		rewritten.Run(1)
		for i := 2; i < len(c.Slots); i++ {
			rewritten.Push(&c.Slots[i])
		}
		_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{rewritten}, c.Now(), options())
		want := ledger.RuleProof
		if c.Head().Tallied() {
			want = ledger.RuleTally // the later slots still tally the miss
		}
		wantRule(t, err, want)
	})
}

func TestTwoHistories(t *testing.T) {
	for _, lead := range []int{0, 1, 5} {
		one, receipt := stored()
		other, _ := stored()
		one.Run(3 + lead)
		other.Run(3, "a")
		_, err := Run(t.Context(), one.Genesis, receipt, []Peer{other, one}, one.Now(), options())
		if conflict, ok := errors.AsType[*ledger.Conflict](err); !ok || !errors.Is(conflict, ledger.RuleHistory) {
			t.Errorf("lead %d, between peers: %v", lead, err)
		}
		_, err = Run(t.Context(), one.Genesis, other.Receipt("v"), []Peer{one}, one.Now(), options())
		wantRule(t, err, ledger.RuleHistory)
		_, err = Run(t.Context(), one.Genesis, receipt, []Peer{one}, one.Now(), options(func(o *Options) { o.Seen = other.State.Commitment() }))
		wantRule(t, err, ledger.RuleHistory)
	}
}

func TestPeersThatAreBehind(t *testing.T) {
	c, receipt := stored()
	behind, _ := stored()
	behind.Run(2)
	c.Run(5)
	if report, err := Run(t.Context(), c.Genesis, receipt, []Peer{behind, c}, c.Now(), options()); err != nil || report.To != 5 {
		t.Errorf("with one peer ahead: %+v, %v", report, err)
	}
	if _, err := Run(t.Context(), c.Genesis, c.Receipt("v"), []Peer{behind}, c.Now(), options()); !errors.Is(err, ErrBehind) {
		t.Errorf("with none ahead: %v", err)
	}
}

func TestThePinHoldsTheRevision(t *testing.T) {
	for name, change := range map[string]func(*ledger.Pin){
		"a later revision":   func(p *ledger.Pin) { p.Revision++ },
		"another revision 0": func(p *ledger.Pin) { p.CID[0]++ },
		"another deal":       func(p *ledger.Pin) { p.Deal[0]++ },
	} {
		t.Run(name, func(t *testing.T) {
			c, receipt := stored()
			c.Run(2)
			change(&receipt.Deals[0])
			receipt.Sign(sim.Key("owner"))
			_, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options())
			wantRule(t, err, ledger.RuleReceipt)
		})
	}
}

// Only a claim of format 1 shows an audit the revisions that were replaced.
func TestThePinHoldsARevisionThatWasReplaced(t *testing.T) {
	c, receipt := singleOn(sim.NewFormat1Genesis())
	c.Admit(c.Update("v", 9999, holdings{"a": sim.Extent("new", 1)}))
	c.Run(2)
	receipt.Deals[0].CID[0]++
	receipt.Sign(sim.Key("owner"))
	_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options())
	wantRule(t, err, ledger.RuleReceipt)
}

func TestHeadersOfOneQueryAreHeldToThePeriod(t *testing.T) {
	c, _ := single()
	c.Run(5)
	v, headers := newVerifier(c.Genesis, c.Head(), nil), []ledger.Header{c.Slots[2].Outline.Header, c.Slots[3].Outline.Header}
	if err := v.checkSequence(headers); err != nil {
		t.Fatal(err)
	}
	headers[0].TimeMS++
	wantRule(t, v.checkSequence(headers), ledger.RulePace)
}

func TestReplacedTimeNodesHaveNoSay(t *testing.T) {
	c, _ := stored()
	abandoned, _ := stored()
	abandoned.Run(9)
	c.Run(2)
	before := c.State
	c.Change(true, "successor")
	receipt := c.Receipt("v")
	if _, err := Run(t.Context(), c.Genesis, receipt, []Peer{abandoned, c}, c.Now(), options()); err != nil {
		t.Error("a head that the old node signed blocks the audit:", err)
	}

	slot := c.State.Seal(c.Contents())
	slot.Outline.Header.Epoch = 0
	c.PushAs(slot, before)
	c.Signers[0] = sim.Key("time")
	_, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(between(4, 4)))
	wantRule(t, err, ledger.RuleRoster)
}

func TestTheRangesEndsAreHeldToThePeriodAcrossQueries(t *testing.T) {
	c, receipt := stored()
	c.Run(3)
	v := newVerifier(c.Genesis, c.Head(), []Peer{c})
	a, err := v.takeClaim(t.Context(), c, receipt.Volume, nil, ledger.Span{To: 3})
	if err != nil {
		t.Fatal(err)
	}
	late := v.slots[0]
	late.header.TimeMS++
	v.slots[0] = late
	wantRule(t, v.confirm(a), ledger.RulePace)
}
