package audit

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// single returns a ledger on which node a alone holds v.
func single() (*sim.Chain, *ledger.Receipt) { return singleOn(sim.NewGenesis()) }

func singleOn(g *ledger.Genesis) (*sim.Chain, *ledger.Receipt) {
	c := sim.New(g)
	c.Quorum = quorum.Quorum{Nodes: 1, Needed: 1}
	c.Admit(c.Update("v", 9999, shares("a")))
	return c, c.Receipt("v")
}

func withoutHeaders(file []byte) []byte {
	c := decoded(file)
	c.Headers = nil
	return must.Get(c.encode())
}

func TestAStallIsFoundByBisection(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		c, receipt := singleOn(g)
		c.Run(137)
		c.Stall(289)
		c.Run(100)
		headers, most := 0, 16
		if c.Head().Tallied() {
			most++ // it opens the slot that admitted the volume once more, to vouch for its state
		}
		counting := liar{Chain: c, query: func(q *ledger.Query) error { headers += len(q.Wants); return nil }}
		if must.Get(runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{counting}, c.Now(), options(samples(1)))); headers > most {
			t.Errorf("it opened %d slots", headers)
		}
		report := judged(t, c, receipt, noThresholds)
		wantReasons(t, report, "for 1d (slot 138)")
		if gap := report.Gaps[0]; len(report.Gaps) != 1 || !gap.Stalled || gap.Seconds != 289*300 || gap.Start != c.Slots[137].Outline.Header.Time().Add(c.Genesis.Period()) {
			t.Errorf("%+v", report.Gaps)
		}
		wantReasons(t, judged(t, c, receipt, noThresholds, maxGap(289)))
		for _, part := range []func(*Options){between(1, 100), between(150, 200)} {
			if beside := judged(t, c, receipt, part); !beside.Continuous() || beside.Verdict != Pass {
				t.Errorf("beside the stall: %+v", beside)
			}
		}

		// A maker gains nothing by leaving the stall unplaced.
		vague := withoutHeaders(report.Certificate)
		wantReasons(t, must.Get(Verify(c.Genesis, vague, c.Now(), options(samples(2), noThresholds))), "does not rule out a gap of 1d")
		if lenient := must.Get(Verify(c.Genesis, vague, c.Now(), options(samples(2), noThresholds, maxGap(289)))); lenient.Verdict != Pass || lenient.Continuous() {
			t.Errorf("%+v", lenient)
		}
		forged := decoded(report.Certificate)
		forged.Headers[0].Slots[0].Header.TimeMS++
		_, err := Verify(c.Genesis, must.Get(forged.encode()), c.Now(), options(samples(2)))
		wantRule(t, err, ledger.RulePath)
	})
}

func TestAStallJoinsWhatLiesBesideIt(t *testing.T) {
	stall, outage := func(c *sim.Chain) { c.Stall(6) }, func(c *sim.Chain) { c.Run(6, "a") }
	for name, events := range map[string][]func(*sim.Chain){"an outage after": {stall, outage}, "an outage before": {outage, stall}, "another stall": {stall, stall}} {
		c, receipt := single()
		c.Run(40)
		events[0](c)
		events[1](c)
		c.Run(40)
		report := judged(t, c, receipt, noThresholds, maxGap(11))
		if wantReasons(t, report, "for 1h (slots 41 to 4"); len(report.Gaps) != 1 {
			t.Errorf("%s: %+v", name, report.Gaps)
		}
		// Whichever header the maker picks, a part of the gap lies on either side of it.
		made := decoded(report.Certificate)
		made.Headers = []ledger.Openings{must.Get(c.Open(t.Context(), ledger.Query{Size: c.State.Size(), Wants: []ledger.Want{{Slot: 41}}}))}
		for _, file := range [][]byte{withoutHeaders(report.Certificate), must.Get(made.encode())} {
			if r := must.Get(Verify(c.Genesis, file, c.Now(), options(samples(2), noThresholds, maxGap(11)))); len(r.Reasons) != 1 {
				t.Errorf("%s: %+v", name, r)
			}
		}
	}
}

func TestAGapMayRunThroughSlotsThatCouldAllBeStalls(t *testing.T) {
	c, receipt := single()
	c.Run(20)
	for range 6 {
		c.Stall(3)
	}
	c.Run(20)
	made := decoded(judged(t, c, receipt, noThresholds).Certificate)
	made.Headers = []ledger.Openings{must.Get(c.Open(t.Context(), ledger.Query{Size: c.State.Size(), Wants: []ledger.Want{{Slot: 22}, {Slot: 24}}}))}
	if r := must.Get(Verify(c.Genesis, must.Get(made.encode()), c.Now(), options(samples(2), noThresholds, maxGap(17)))); r.Verdict != Fail {
		t.Errorf("%+v", r)
	}
}

func TestAnAnswerFromBeforeAStallDoesNotVouchForNow(t *testing.T) {
	c, receipt := single()
	c.Run(2)
	c.Stall(stallPeriods)
	if report := judged(t, c, receipt, noThresholds); !report.Continuous() {
		t.Errorf("a slow slot: %+v", report)
	}
	c.Stall(3)
	wantReasons(t, judged(t, c, receipt, noThresholds))
	c.Stall(4)
	wantReasons(t, judged(t, c, receipt, noThresholds), "stood still for 20min in the last slot")
	c.Run(1)
	wantReasons(t, judged(t, c, receipt, noThresholds))
}

func TestTheTimeSinceTheLastSlotIsAGap(t *testing.T) {
	g := sim.NewGenesis()
	g.PeriodMS = 1000
	c := sim.New(g)
	c.Admit(c.Update("v", 99, shares("a")))
	c.Run(2)
	after := func(silence time.Duration, changes ...func(*Options)) *Report {
		return must.Get(Run(t.Context(), g, c.Receipt("v"), []Peer{c}, c.Now().Add(silence), options(append(changes, noThresholds)...)))
	}
	wantReasons(t, after(30*time.Second))
	wantReasons(t, after(30*time.Second, func(o *Options) { o.MaxGap = 10 * time.Second }), "no slot was sealed in the last 30s")
	c.Run(1, "a")
	c.Run(1)
	if report := after(time.Hour); !slices.Equal(gapSpans(report), []ledger.Span{{From: 3, To: 3}, {From: 5, To: 5}}) {
		t.Errorf("%+v", report)
	}
	c.Run(2, "a")
	if report := after(time.Hour); !slices.Equal(gapSpans(report), []ledger.Span{{From: 3, To: 3}, {From: 5, To: 7}}) || report.LongestGapSeconds != 3602 {
		t.Errorf("%+v", report)
	}
}

// More stalls and outages than are looked for unasked must not hide the one that decides.
func TestEveryGapThatCouldFailTheAuditIsMeasured(t *testing.T) {
	c, receipt := single()
	for range datedOutages + datedGaps {
		c.Run(1)
		c.Run(6, "a")
	}
	c.Run(1)
	c.Run(1, "a")
	c.Stall(2, "a")
	c.Stall(2, "a")
	c.Run(1)
	report := judged(t, c, receipt, noThresholds, maxGap(6))
	wantReasons(t, report, "for 35min (slots 114 to 116)")
	for _, gap := range report.Gaps {
		if !gap.Start.IsZero() && gap.End != c.Slots[gap.To].Outline.Header.Time() || gap.Start.IsZero() != gap.End.IsZero() {
			t.Errorf("%+v", gap)
		}
	}

	c, receipt = single()
	for range 2 * searchWidth * searchRounds {
		c.Stall(2)
	}
	if report = judged(t, c, receipt, noThresholds); report.Verdict != Pass || report.Continuous() || len(report.Gaps) > 0 || !report.MoreGaps || report.GapBoundSeconds > 3600 {
		t.Errorf("a slow ledger: %+v", report)
	}
	if report = judged(t, c, receipt, noThresholds, maxGap(2)); report.Verdict != Pass || !report.Continuous() {
		t.Errorf("a slow ledger, held to short gaps: %+v", report)
	}
	c.Run(600)
	c.Stall(4)
	v := newVerifier(c.Genesis, c.Head(), []Peer{c})
	a := must.Get(v.takeClaim(t.Context(), c, receipt.Volume, nil, ledger.Span{To: c.State.Size() - 1}))
	// The first round must ask for it, since the search may never get to it.
	v.peers = []Peer{liar{Chain: c, query: func(q *ledger.Query) error {
		if !slices.Contains(q.Slots(), a.span.To-1) {
			t.Error("the slot before the last was not opened")
		}
		return errSilent
	}}}
	if _, err := v.findGaps(t.Context(), a, a.cover(nil), time.Hour); !errors.Is(err, errSilent) {
		t.Error(err)
	}
}

func TestHeadersOfDifferentQueriesAreHeldToThePeriod(t *testing.T) {
	c, receipt := single()
	c.Run(5)
	v := newVerifier(c.Genesis, c.Head(), []Peer{c})
	a := must.Get(v.takeClaim(t.Context(), c, receipt.Volume, nil, ledger.Span{To: 5}))
	v.times[2], v.times[3] = c.Slots[3].Outline.Header.TimeMS, c.Slots[3].Outline.Header.TimeMS
	_, err := v.findGaps(t.Context(), a, a.cover(nil), time.Hour)
	wantRule(t, err, ledger.RulePace)
	_, err = v.judgeCertificate(&certificate{}, a, options())
	wantRule(t, err, ledger.RulePace)
}

func TestAStallWithinAnOutageNeedsNoPlace(t *testing.T) {
	c, receipt := single()
	c.Run(100, "a")
	c.Stall(9, "a")
	c.Run(100, "a")
	c.Run(1)
	file := withoutHeaders(judged(t, c, receipt, noThresholds).Certificate)
	if r := must.Get(Verify(c.Genesis, file, c.Now(), options(samples(2), noThresholds))); r.MoreGaps || r.GapBoundSeconds != 210*300 || r.Verdict != Pass {
		t.Errorf("%+v", r)
	}
}
