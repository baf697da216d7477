package audit

import (
	"fmt"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	"github.com/storna/storna/ledger/internal/trie"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func TestNoDealOrVersionCanBeLeftOutOfASummary(t *testing.T) {
	for _, l := range []tale{foundedTale().fork(), upgradedTale().fork()} {
		older := l.summary(ledger.Span{To: 99})
		// This version changes only the lineup.
		l.Admit(stating(l.Chain, quorum.Quorum{Nodes: 3, Needed: 3}, shares("c")))
		l.Run(1)
		// With no pins, only the head speaks for the deals.
		l.receipt = &ledger.Receipt{Network: l.receipt.Network, Volume: l.receipt.Volume}
		lies := map[string]func(*chronicle.Summary){
			"the whole volume":   func(s *chronicle.Summary) { *s = chronicle.Summary{Proven: chronicle.Proven{Path: s.Proven.Path}} },
			"the newest version": func(s *chronicle.Summary) { s.Proven.State, s.Changes = older.Proven.State, older.Changes },
		}
		for node := range missedInTale {
			lies["the deal with "+node] = func(s *chronicle.Summary) {
				at, theirs := placeOf(s, node), func(h ledger.Holding) bool { return h.Provider == sim.ID(node) }
				s.Deals, s.Proven.State.Deals = slices.Delete(s.Deals, at, at+1), slices.DeleteFunc(s.Proven.State.Deals, theirs)
				s.Changes[1].Left = slices.DeleteFunc(s.Changes[1].Left, theirs)
			}
		}
		for i := range 3 {
			lies[fmt.Sprint("change ", i)] = func(s *chronicle.Summary) {
				s.Deals, s.Changes = s.Deals[len(s.Changes[i].Left):], slices.Delete(s.Changes, i, i+1)
			}
		}
		for _, depth := range []func(*Options){quickly, samples(1)} {
			honest := must.Get(l.audit(l, depth, certified))
			if len(honest.Deals) != 4 || *honest.Needed != 3 {
				t.Fatalf("%+v", honest)
			}
			made := decoded(honest.Certificate)
			for name, lie := range lies {
				for _, relinked := range []bool{false, true} {
					s := l.summary(made.Subject.Span)
					if lie(&s); relinked {
						relink(&s)
					}
					made.Openings[0].Finding = codec.Encode(s)
					_, err := l.audit(serving(l.Chain, chronicle.TopicSummary, codec.Encode(s)), depth)
					wantRefusal(t, name+", by a peer", err, ledger.RuleVolumes)
					_, err = Verify(l.Genesis, must.Get(made.encode()), l.Now(), options(depth))
					wantRefusal(t, name+", by a maker", err, ledger.RuleVolumes)
				}
			}
		}
	}
}

func TestAFalseSummaryIsCaughtAndPassedOver(t *testing.T) {
	l := upgradedTale()
	summary := func(edit func(*chronicle.Summary)) liar { return retelling(l.Chain, chronicle.TopicSummary, edit) }
	reply := func(inquiry bool, edit func(*ledger.Openings)) liar {
		return liar{Chain: l.Chain, openings: func(query ledger.Query, o *ledger.Openings) {
			if inquiry == (len(query.Inquiry) > 0) {
				edit(o)
			}
		}}
	}
	for name, test := range map[string]struct {
		peer liar
		rule ledger.Rule
	}{
		"a deal unsummed":      {summary(func(s *chronicle.Summary) { s.Deals = s.Deals[:3] }), ledger.RuleClaim},
		"a summary of no deal": {summary(func(s *chronicle.Summary) { s.Deals = append(s.Deals, s.Deals[0]) }), ledger.RuleClaim},
		"another key":          {summary(func(s *chronicle.Summary) { s.Deals[0].Keys[0].Key[0]++ }), ledger.RuleVolumes},
		"another past":         {summary(func(s *chronicle.Summary) { summaryOf(s, "old").Past = trie.Path{} }), ledger.RuleTally},
		"a hidden outage":      {summary(func(s *chronicle.Summary) { summaryOf(s, "c").Turns = nil }), ledger.RuleTally},
		"bytes after it":       {reply(true, func(o *ledger.Openings) { o.Finding = append(o.Finding, 0) }), ledger.RuleEncoding},
		"a finding with slots": {reply(true, func(o *ledger.Openings) { o.Slots = make([]ledger.Opening, 1) }), ledger.RuleEncoding},
		"a finding with paths": {reply(true, func(o *ledger.Openings) { o.Path = l.Head().Tip.Path }), ledger.RuleEncoding},
		"slots with a finding": {reply(false, func(o *ledger.Openings) { o.Finding = []byte{0} }), ledger.RuleEncoding},
	} {
		_, err := l.audit(test.peer, quickly)
		wantRefusal(t, name, err, test.rule)
		// What the liar said must not stay in the transcript.
		s := subject{Receipt: *l.receipt, Tip: l.Head().Tip, Span: ledger.Span{To: 12}}
		made := must.Get(newVerifier(l.Genesis, l.Head(), []Peer{test.peer, l}).gather(t.Context(), s, s.random(), options(quickly)))
		if _, err := Verify(l.Genesis, must.Get(made.encode()), l.Now(), options(quickly)); err != nil {
			t.Errorf("%s, with an honest peer too: %v", name, err)
		}
	}
}

func TestASummaryHasNoRoomForWhatIsNotAskedFor(t *testing.T) {
	l := foundedTale()
	for name, edit := range map[string]func(*chronicle.Summary){
		"turns of a deal with no window": func(s *chronicle.Summary) { summaryOf(s, "old").Turns = make([]ledger.Turn, 1) },
		"start of a deal with no window": func(s *chronicle.Summary) { summaryOf(s, "old").Start.Missed = true },
		"a past with no upgrade":         func(s *chronicle.Summary) { summaryOf(s, "a").Past.Siblings = l.Head().Tip.Path },
	} {
		_, err := l.audit(retelling(l.Chain, chronicle.TopicSummary, edit), quickly, between(8, 12))
		wantRefusal(t, name, err, ledger.RuleEncoding)
	}
}

// withEnded adds deals that had this life, and left with the first change.
func withEnded(count int, life ledger.Span) func(*chronicle.Summary) {
	return func(s *chronicle.Summary) {
		for i := range count {
			s.Changes[0].Left = append(s.Changes[0].Left, ledger.Holding{Opened: uint64(i), Life: life})
		}
		s.Deals = append(slices.Repeat([]chronicle.DealSummary{{Keys: make([]ledger.KeyChange, 1)}}, count), s.Deals...)
	}
}

// A quick audit believes the time nodes, but no state that they sign may upset it.
func TestImpossibleStatesAreRefusedThoughSigned(t *testing.T) {
	for name, test := range map[string]struct {
		edit func(*chronicle.Summary)
		want error
	}{
		"the true one":              {func(*chronicle.Summary) {}, nil},
		"as many deals as fit":      {withEnded(ledger.MaxVolumeDeals-3, ledger.Span{From: 1, To: 1}), nil},
		"too many deals at once":    {withEnded(ledger.MaxVolumeDeals-2, ledger.Span{From: 1, To: 1}), ledger.RuleLimit},
		"too many deals in all":     {withEnded(ledger.MaxClaimDeals-3, ledger.Span{From: 1}), ledger.RuleClaim},
		"no changes":                {func(s *chronicle.Summary) { s.Changes, s.Deals = nil, s.Deals[1:] }, ledger.RuleVolumes},
		"two changes in a slot":     {func(s *chronicle.Summary) { s.Changes[1].Slot = 0 }, ledger.RuleVolumes},
		"a change after the state":  {func(s *chronicle.Summary) { s.Changes[1].Slot = 12 }, ledger.RuleVolumes},
		"a deal before any change":  {func(s *chronicle.Summary) { s.Changes[0].Slot = 1 }, ledger.RuleVolumes},
		"a state from the future":   {func(s *chronicle.Summary) { s.Proven.State.Admitted = 14 }, ledger.RuleVolumes},
		"a deal newer than it":      {func(s *chronicle.Summary) { holdingOf(s, "c").Admitted = 12 }, ledger.RuleVolumes},
		"a deal revised too early":  {func(s *chronicle.Summary) { holdingOf(s, "c").Admitted = 3 }, ledger.RuleVolumes},
		"a life from slot 0":        {func(s *chronicle.Summary) { holdingOf(s, "old").Life.From = 0 }, ledger.RuleVolumes},
		"a life beyond its entries": {func(s *chronicle.Summary) { holdingOf(s, "old").Life.To = 1<<64 - 1 }, ledger.RuleEntries},
		"no key":                    {func(s *chronicle.Summary) { summaryOf(s, "c").Keys = nil }, ledger.RuleVolumes},
		"a key that comes late":     {func(s *chronicle.Summary) { summaryOf(s, "c").Keys[0].Slot = 5 }, ledger.RuleVolumes},
		"two keys in a slot":        {func(s *chronicle.Summary) { s.Deals[0].Keys = slices.Repeat(s.Deals[0].Keys, 2) }, ledger.RuleVolumes},
		"a pinned deal undone":      {func(s *chronicle.Summary) { holdingOf(s, "b").CID[0]++ }, ledger.RuleReceipt},
		"a deal twice": {func(s *chronicle.Summary) {
			s.Changes[0].Left, s.Deals = s.Changes[1].Left, append(s.Deals[:1:1], s.Deals...)
		}, ledger.RuleClaim},
	} {
		l, span := foundedTale().fork(), ledger.Span{From: 8, To: 12}
		s := l.summary(span)
		test.edit(&s)
		relink(&s)
		s.Proven.Path = trie.Path{}
		signState(l.Chain, s.Proven.State)
		_, err := l.audit(serving(l.Chain, chronicle.TopicSummary, codec.Encode(s)), quickly, between(span.From, span.To))
		wantRefusal(t, name, err, test.want)
	}
}

func TestASummaryIsHeldToThePinnedRevision(t *testing.T) {
	l := foundedTale().fork()
	later := l.Fork()
	later.Admit(stating(later, twoOfThree, shares("b")))
	l.receipt = later.Receipt("v")
	l.receipt.Head = l.State.Commitment()
	l.receipt.Sign(sim.Key("owner"))
	_, err := l.audit(l, quickly)
	wantRule(t, err, ledger.RuleReceipt)
}

func TestASummarySaysWhichDealsAreBehind(t *testing.T) {
	for _, behind := range []string{"a", "b", "c"} {
		c := sim.New(sim.NewGenesis())
		next := shares("a", "b", "c")
		c.Admit(stating(c, twoOfThree, next))
		delete(next, behind)
		c.Admit(stating(c, quorum.Quorum{Nodes: 3, Needed: 2, Behind: 1}, next))
		c.Run(1)
		if report := mustRun(t, c, c.Receipt("v"), quickly); !dealOf(t, report, behind).Behind || report.Margin != 0 {
			t.Errorf("%s: %+v", behind, report)
		}
	}
}

func TestASummaryShowsThatALapseWasMadeUpFor(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Admit(c.Update("v", 3, shares("a", "b", "c")))
	receipt := c.Receipt("v")
	c.Admit(c.Update("v", 99, shares("a", "b")))
	c.Run(2)
	c.Admit(c.Update("v", 99, shares("a", "b")))
	c.Admit(c.Update("v", 99, shares("a", "d")))
	c.Admit(c.Update("v", 99, holdings{"a": sim.Extent("new", 1), "d": nil}))
	c.Run(2)
	if report := judged(t, c, receipt, quickly); report.Verdict != Pass || !slices.Equal(gapSpans(report), []ledger.Span{{From: 4, To: 5}}) {
		t.Errorf("%+v", report)
	}
}
