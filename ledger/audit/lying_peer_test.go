package audit

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// Here the ledger is honest, and the peer that serves it is not.
// Only a certificate of format 1 and a lookup take a claim. summary_test.go and tallies_test.go have the lies of format 2.

// lived returns 48 slots in which a is revised in slot 5 and misses 16 to 25,
// and c joins in slot 36 and never answers.
func lived(g *ledger.Genesis) (*sim.Chain, *ledger.Receipt) {
	c, receipt := storedOn(g)
	c.Run(4)
	c.Admit(c.Update("v", 9999, holdings{"a": sim.Extent("new", 2)}))
	c.Run(10)
	c.Run(10, "a")
	c.Run(10)
	c.Admit(c.Update("v", 9999, holdings{"b": sim.Extent("b", 2), "c": sim.Extent("c", 2)}))
	c.Run(11, "c")
	return c, receipt
}

func missed(provider string, spans ...ledger.Span) func(ledger.Claim) ledger.Claim {
	return editDeal(provider, func(d *ledger.DealClaim) { d.Missed = spans })
}

func without(provider string) func(ledger.Claim) ledger.Claim {
	return func(claim ledger.Claim) ledger.Claim {
		return slices.DeleteFunc(claim, func(d ledger.DealClaim) bool { return d.Revisions[0].Revision.Terms.Provider == sim.ID(provider) })
	}
}

func eachOpening(edit func(ledger.Want, *ledger.Opening)) func(ledger.Query, *ledger.Openings) {
	return func(query ledger.Query, openings *ledger.Openings) {
		for i := range openings.Slots {
			edit(query.Wants[i], &openings.Slots[i])
		}
	}
}

func eachWant(edit func(*ledger.Want)) func(*ledger.Query) error {
	return func(query *ledger.Query) error {
		for i := range query.Wants {
			edit(&query.Wants[i])
		}
		return nil
	}
}

func anotherSlot(query *ledger.Query) error {
	if len(query.Wants) > 0 {
		query.Wants = query.Wants[:1]
		query.Wants[0].Slot ^= 1
	}
	return nil
}

func withoutFirstSlot(_ ledger.Query, openings *ledger.Openings) {
	if len(openings.Slots) > 0 {
		openings.Slots = openings.Slots[1:]
	}
}

func TestALyingPeerIsCaughtAndPassedOver(t *testing.T) {
	c, receipt := lived(sim.NewFormat1Genesis())
	truth := mustRun(t, c, receipt)
	span := func(from, to uint64) ledger.Span { return ledger.Span{From: from, To: to} }
	for name, test := range map[string]struct {
		peer liar
		rule ledger.Rule
	}{
		"invented outage":      {liar{claim: missed("b", span(7, 9))}, ledger.RuleClaim},
		"stretched outage":     {liar{claim: missed("a", span(16, 26))}, ledger.RuleClaim},
		"outage split in two":  {liar{claim: missed("a", span(16, 20), span(21, 25))}, ledger.RuleClaim},
		"backward outage":      {liar{claim: missed("a", span(16, 25), span(30, 29))}, ledger.RuleClaim},
		"outage before a deal": {liar{claim: missed("c", span(30, 47))}, ledger.RuleClaim},
		"outage after the end": {liar{claim: missed("c", span(37, 48))}, ledger.RuleClaim},
		"failing deal hidden":  {liar{claim: without("c")}, ledger.RuleClaim},
		"pinned deal hidden":   {liar{claim: without("a")}, ledger.RuleReceipt},
		"deals out of order":   {liar{claim: func(c ledger.Claim) ledger.Claim { slices.Reverse(c); return c }}, ledger.RuleClaim},
		"too many deals":       {liar{claim: func(ledger.Claim) ledger.Claim { return make(ledger.Claim, ledger.MaxClaimDeals+1) }}, ledger.RuleLimit},
		"no revision":          {liar{claim: editDeal("a", func(d *ledger.DealClaim) { d.Revisions = nil })}, ledger.RuleClaim},
		"new revision hidden":  {liar{claim: editDeal("a", func(d *ledger.DealClaim) { d.Revisions = d.Revisions[:1] })}, ledger.RuleEntries},
		"early slots hidden":   {liar{claim: editDeal("a", func(d *ledger.DealClaim) { d.Revisions = d.Revisions[1:] })}, ledger.RuleChain},
		"admission moved":      {liar{claim: editDeal("a", func(d *ledger.DealClaim) { d.Revisions[1].Slot++ })}, ledger.RulePath},
		"admitted in future":   {liar{claim: editDeal("a", func(d *ledger.DealClaim) { d.Revisions[1].Slot = 48 })}, ledger.RuleClaim},
		"revision edited":      {liar{claim: editDeal("a", func(d *ledger.DealClaim) { d.Revisions[1].Revision.Terms.End++ })}, ledger.RuleSignatures},
		"another volume":       {liar{request: func(r *ledger.ClaimRequest) { r.Volume = sim.Volume("other") }}, ledger.RuleClaim},
		"another range":        {liar{request: func(r *ledger.ClaimRequest) { r.Span.From = 30 }}, ledger.RuleChain},
		"entry forged to fit a slander": {liar{claim: missed("b", span(1, 47)), openings: eachOpening(func(_ ledger.Want, o *ledger.Opening) {
			for i := range o.Entries {
				if o.Entries[i].Entry.Deal == c.Deal("v", "b").ID {
					o.Entries[i].Entry.Proof = nil
				}
			}
		})}, ledger.RulePath},
	} {
		t.Run(name, func(t *testing.T) {
			wantPassedOver(t, tale{c, receipt}, truth, test.peer, test.rule)
			wantClaimRefusedInCertificate(t, tale{c, receipt}, test.peer, test.rule)
		})
	}
}

func TestFalseOpeningsAreCaughtAndPassedOver(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		c, receipt := lived(g)
		truth := mustRun(t, c, receipt)
		for name, test := range map[string]struct {
			peer liar
			rule ledger.Rule
		}{
			"another slot":         {liar{query: anotherSlot}, ledger.RulePath},
			"entries left out":     {liar{query: eachWant(func(w *ledger.Want) { w.Deals = w.Deals[:len(w.Deals)/2] })}, ledger.RulePath},
			"extra entries":        {liar{query: eachWant(func(w *ledger.Want) { w.Deals = append(slices.Clip(w.Deals), c.Deal("other", "a").ID) })}, ledger.RuleEncoding},
			"extra work":           {liar{query: eachWant(func(w *ledger.Want) { w.Work = max(w.Work, 1) })}, ledger.RuleEncoding},
			"another work opening": {liar{query: eachWant(func(w *ledger.Want) { w.Work = min(w.Work, 1) })}, ledger.RuleWork},
			"slot left out":        {liar{openings: withoutFirstSlot}, ledger.RulePath},
			"header edited":        {liar{openings: eachOpening(func(_ ledger.Want, o *ledger.Opening) { o.Header.Epoch++ })}, ledger.RulePath},
			"stray entry path": {liar{openings: eachOpening(func(w ledger.Want, o *ledger.Opening) {
				if len(w.Deals) == 0 {
					o.Path = tree.Proof{{}}
				}
			})}, ledger.RulePath},
		} {
			t.Run(name, func(t *testing.T) { wantPassedOver(t, tale{c, receipt}, truth, test.peer, test.rule) })
		}
	})
}

// wantPassedOver checks that a liar alone breaks the rule, and that an honest peer behind it gives the true report.
func wantPassedOver(t *testing.T, l tale, truth *Report, peer liar, rule ledger.Rule) {
	t.Helper()
	peer.Chain = l.Chain
	_, err := l.audit(peer)
	wantRule(t, err, rule)

	v := newVerifier(l.Genesis, l.Head(), []Peer{peer, l.Chain})
	report, err := v.runAnyFormat(t.Context(), l.receipt, l.Now(), options())
	if err != nil || !reflect.DeepEqual(report, truth) {
		t.Fatalf("with an honest peer behind it: %+v, %v", report, err)
	}
}

func TestAHiddenOutageFailsTheSamples(t *testing.T) {
	c, receipt := lived(sim.NewFormat1Genesis())
	_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{liar{Chain: c, claim: missed("a")}}, c.Now(), options())
	wantRule(t, err, ledger.RuleClaim)
}

func TestSlanderBetweenTwoRealOutagesIsSampled(t *testing.T) {
	c, receipt := storedOn(sim.NewFormat1Genesis())
	c.Run(1, "a")
	c.Run(8)
	c.Run(1, "a")
	peer := liar{Chain: c, claim: missed("a", ledger.Span{From: 1, To: 10})}
	_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{peer}, c.Now(), options())
	wantRule(t, err, ledger.RuleClaim)
}

func TestAnExtensionCannotBeHidden(t *testing.T) {
	c := sim.New(sim.NewFormat1Genesis())
	c.Admit(c.Update("v", 3, holdings{"a": sim.Extent("a", 1)}))
	receipt := c.Receipt("v")
	c.Run(2)
	c.Admit(c.Update("v", 8, holdings{"a": sim.Extent("a", 1)}))
	c.Run(9, "a")
	peer := liar{Chain: c, claim: editDeal("a", func(d *ledger.DealClaim) { d.Revisions, d.Missed = d.Revisions[:1], nil })}
	_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{peer}, c.Now(), options())
	wantRule(t, err, ledger.RuleEntries)
}

func TestADealOfThePastCannotBeHidden(t *testing.T) {
	c, receipt := lived(sim.NewFormat1Genesis())
	c.Admit(c.Update("v", 9999, holdings{"b": sim.Extent("b", 2), "c": nil}))
	c.Run(1)
	peer := liar{Chain: c, claim: without("c")}
	_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{peer}, c.Now(), options(between(40, 45)))
	wantRule(t, err, ledger.RuleClaim)
	// And a deal of the present cannot be hidden from an audit of the past.
	c, receipt = lived(sim.NewFormat1Genesis())
	_, err = runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{liar{Chain: c, claim: without("c")}}, c.Now(), options(between(1, 9)))
	wantRule(t, err, ledger.RuleClaim)
}

func TestSilenceNeverEarnsASecondDraw(t *testing.T) {
	c, receipt := lived(sim.NewGenesis())
	var asked []string
	silent := liar{Chain: c, query: func(q *ledger.Query) error {
		if !sampling(*q) {
			return nil
		}
		asked = append(asked, fmt.Sprint(*q))
		return errors.New("timed out")
	}}
	fresh := options(samples(5), func(o *Options) { o.Random = tree.Hash{} })
	if report, err := Run(t.Context(), c.Genesis, receipt, []Peer{silent, silent}, c.Now(), fresh); err == nil {
		t.Fatalf("%+v", report)
	}
	if len(asked) != 2 || asked[0] != asked[1] {
		t.Fatalf("the peers were asked for %q", asked)
	}
	_, _ = Run(t.Context(), c.Genesis, receipt, []Peer{silent}, c.Now(), fresh)
	if asked[2] == asked[0] {
		t.Fatal("a second audit drew the same samples")
	}
}

func TestAHistoryCannotExhaustMemory(t *testing.T) {
	c, receipt := lived(sim.NewFormat1Genesis())
	request := ledger.ClaimRequest{Volume: receipt.Volume, Size: 48, Span: ledger.Span{To: 47}}
	claim, _ := c.Claim(t.Context(), request)
	if _, err := readDealClaim(c.Genesis, claim[0], request, new(0)); !errors.Is(err, errTooLong) {
		t.Fatal(err)
	}
}

func TestAStaleDealCannotStandInForAFailingOne(t *testing.T) {
	c := sim.New(sim.NewFormat1Genesis())
	c.Admit(c.Update("v", 10, holdings{"a": sim.Extent("a", 1), "b": sim.Extent("b", 1)}))
	receipt := c.Receipt("v")
	c.Run(4)
	c.Admit(c.Update("v", 99, holdings{"a": sim.Extent("a", 1), "b": nil, "c": sim.Extent("b", 1)}))
	c.Run(15, "c")
	peer := liar{Chain: c, claim: func(claim ledger.Claim) ledger.Claim {
		first, _ := c.Claim(t.Context(), ledger.ClaimRequest{Volume: receipt.Volume, Size: 1})
		return editDeal("b", func(d *ledger.DealClaim) { *d = without("a")(first)[0] })(without("c")(claim))
	}}
	_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{peer}, c.Now(), options(between(15, 20)))
	wantRule(t, err, ledger.RuleEntries)
}
