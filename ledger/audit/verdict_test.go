package audit

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

var twoOfThree = quorum.Quorum{Nodes: 3, Needed: 2}

func shares(nodes ...string) holdings {
	all := holdings{}
	for _, node := range nodes {
		all[node] = sim.Extent(node, 1)
	}
	return all
}

// coded returns a ledger on which a, b and c hold v from slot 1 to end.
func coded(q quorum.Quorum, end uint64) (*sim.Chain, *ledger.Receipt) {
	return codedOn(sim.NewGenesis(), q, end)
}

func codedOn(g *ledger.Genesis, q quorum.Quorum, end uint64) (*sim.Chain, *ledger.Receipt) {
	c := sim.New(g)
	c.Quorum = q
	c.Admit(c.Update("v", end, shares("a", "b", "c")))
	return c, c.Receipt("v")
}

func noThresholds(o *Options) { o.MinAvailability, o.MinCoverage = 0, 0 }

func maxGap(slots int) func(*Options) {
	return func(o *Options) { o.MaxGap = time.Duration(slots) * ledger.DefaultPeriod }
}

// judged audits with few samples, and holds the certificate to the same verdict and gaps.
func judged(t *testing.T, c *sim.Chain, receipt *ledger.Receipt, changes ...func(*Options)) *Report {
	t.Helper()
	changes = append([]func(*Options){samples(2), certified}, changes...)
	live := mustRun(t, c, receipt, changes...)
	offline := must.Get(Verify(c.Genesis, live.Certificate, c.Now(), options(changes...)))
	if !slices.Equal(offline.Reasons, live.Reasons) || offline.LongestGapSeconds != live.LongestGapSeconds {
		t.Fatalf("live: %+v\ncertificate: %+v", live, offline)
	}
	return live
}

// wantReasons takes a part of each reason, in order.
func wantReasons(t *testing.T, r *Report, parts ...string) {
	t.Helper()
	if !slices.EqualFunc(r.Reasons, parts, strings.Contains) || (r.Verdict == Pass) != (len(parts) == 0) {
		t.Errorf("%s for %q, want %q", r.Verdict, r.Reasons, parts)
	}
}

func gapSpans(r *Report) (all []ledger.Span) {
	for _, gap := range r.Gaps {
		all = append(all, ledger.Span{From: gap.From, To: gap.To})
	}
	return all
}

func TestAHealthyPastDoesNotHideALoss(t *testing.T) {
	c, receipt := coded(twoOfThree, 9999)
	c.Run(60)
	c.Run(1, "a")
	report := judged(t, c, receipt)
	if wantReasons(t, report); !report.Continuous() || report.Margin != 0 || *report.Needed != 2 || report.Cautious {
		t.Errorf("with one node down: %+v", report)
	}
	c.Run(1, "a", "b")
	report = judged(t, c, receipt)
	if wantReasons(t, report, "needs 2 storage nodes, and 1 proved"); report.Margin != -1 || report.LongestGapSeconds != 300 {
		t.Errorf("%+v", report)
	}
	c.Run(1)
	report = judged(t, c, receipt)
	want := Gap{From: 62, To: 62, Start: c.Slots[61].Outline.Header.Time(), End: c.Slots[62].Outline.Header.Time(), Seconds: 300}
	if wantReasons(t, report); report.Continuous() || !slices.Equal(report.Gaps, []Gap{want}) || report.Margin != 1 || report.LeastMargin != -1 {
		t.Errorf("once they are back: %+v", report)
	}
}

func TestANodeThatStaysAwayFailsTheVolume(t *testing.T) {
	c, receipt := coded(twoOfThree, 9999)
	c.Run(goneSlots-1, "a")
	wantReasons(t, judged(t, c, receipt, noThresholds))
	c.Run(1, "a")
	report := judged(t, c, receipt, noThresholds)
	if wantReasons(t, report, "missed the last 24 slots"); dealOf(t, report, "a").Verdict != Fail {
		t.Errorf("%+v", report)
	}
	c.Run(1)
	wantReasons(t, judged(t, c, receipt, noThresholds))
}

type roots struct{ quorum.Quorum }

func (r roots) Needed(ledger.VolumeID, []byte) (int, int, bool) {
	return r.Nodes, r.Quorum.Needed, r.Nodes > 0
}

func asOwner(o *Options) { o.Roots = roots{twoOfThree} }

func TestARenewalDoesNotForgetLapsedDeals(t *testing.T) {
	for name, test := range map[string]struct {
		stated quorum.Quorum
		who    func(*Options)
		needs  string
	}{
		"stated":               {twoOfThree, noThresholds, "needs 2"},
		"unstated, by owner":   {quorum.Quorum{}, asOwner, "needs 2"},
		"unstated, by another": {quorum.Quorum{}, func(o *Options) { o.Roots = roots{} }, "needs 3"},
	} {
		t.Run(name, func(t *testing.T) {
			c, receipt := coded(test.stated, 5)
			c.Run(2)
			c.Admit(c.Update("v", 20, shares("c")))
			c.Run(4)
			c.Admit(c.Update("v", 9999, shares("c")))
			c.Run(4)
			for _, from := range []uint64{1, 11} {
				wantReasons(t, judged(t, c, receipt, test.who, between(from, 12)), test.needs, "expired in slot 5", "expired in slot 5")
			}
		})
	}
}

func TestALapsedDealCountsUntilItIsReplaced(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		c, receipt := codedOn(g, twoOfThree, 3)
		c.Admit(c.Update("v", 99, shares("a", "b")))
		c.Run(3)
		c.Admit(c.Update("v", 999, shares("a", "b")))
		c.Run(2)
		report := judged(t, c, receipt)
		if wantReasons(t, report, "expired in slot 3 and was not replaced"); !dealOf(t, report, "c").Current || !report.Continuous() {
			t.Errorf("%+v", report)
		}
		// Of deals that ended before the range, nothing shows that a claim is not whole.
		// Under format 2 an audit asks for no claim.
		want := "only 2 of its 3 deals"
		if c.Head().Tallied() {
			want = "expired in slot 3 and was not replaced"
		}
		hiding := liar{Chain: c, claim: without("c")}
		bare := &ledger.Receipt{Network: receipt.Network, Volume: receipt.Volume}
		wantReasons(t, must.Get(runAnyFormat(t.Context(), c.Genesis, bare, []Peer{hiding}, c.Now(), options(between(7, 7)))), want)
		c.Admit(c.Update("v", 999, shares("a", "d")))
		c.Run(1)
		wantReasons(t, judged(t, c, receipt))
	})
}

func TestAReplacementDoesNotVouchForThePast(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Quorum = quorum.Quorum{Nodes: 2, Needed: 1}
	c.Admit(c.Update("v", 9999, shares("a", "b")))
	receipt := c.Receipt("v")
	c.Run(999, "a", "b")
	c.Quorum.Nodes = 1
	contents := c.Contents("a", "b")
	contents.Updates = []ledger.Update{c.Update("v", 9999, holdings{"a": nil, "b": nil, "c": sim.Extent("c", 1)})}
	c.Push(c.State.Seal(contents))
	c.Run(1)
	strict := func(o *Options) { o.MinAvailability, o.MinCoverage, o.MinBound = 1, 1, 1 }
	wantReasons(t, judged(t, c, receipt, strict), "for 3d11h (slots 1 to 1000) nothing shows that it could be restored, over the 1d allowed")
	wantReasons(t, judged(t, c, receipt, strict, maxGap(1000)))
	wantReasons(t, judged(t, c, receipt, between(712, 1001)), "over the 1d allowed")
	wantReasons(t, judged(t, c, receipt, between(713, 1001)))
}

func TestAVolumeThatEndedDoesNotPassForTheTimeSince(t *testing.T) {
	expired, receipt := coded(twoOfThree, 4)
	expired.Run(4)
	removed, _ := coded(twoOfThree, 99)
	removed.Run(3)
	removed.Admit(removed.Update("v", 0, holdings{"a": nil, "b": nil, "c": nil}))
	bare := &ledger.Receipt{Network: receipt.Network, Volume: receipt.Volume}
	for says, c := range map[string]*sim.Chain{"term ended in slot 4": expired, "was removed in slot 4": removed} {
		wantReasons(t, must.Get(Run(t.Context(), c.Genesis, bare, []Peer{c}, c.Now().Add(time.Hour), options())), says)
		wantReasons(t, mustRun(t, c, bare, between(0, 5)), says)
		c.Run(3)
		for _, asked := range []func(*Options){noThresholds, between(0, 1000), between(2, 5)} {
			report := judged(t, c, bare, asked)
			if wantReasons(t, report, says); report.Gaps[0].From != 5 {
				t.Errorf("%+v", report)
			}
		}
		past := judged(t, c, bare, between(0, 4))
		if wantReasons(t, past); !slices.Equal(past.Outside, []string{"it was not stored in slot 0", "it ended in slot 4"}) {
			t.Errorf("%q", past.Outside)
		}
	}
}

func TestDealsThatEndWithTheLastSlotDoNotVouchForNow(t *testing.T) {
	c, receipt := coded(twoOfThree, 3)
	c.Admit(c.Update("v", 99, shares("c")))
	c.Run(2)
	wantReasons(t, mustRun(t, c, receipt), "has a deal with only 1 after slot 3")
	wantReasons(t, mustRun(t, c, receipt, between(1, 3)))
}

func TestARangeBeyondTheHeadIsSaid(t *testing.T) {
	c, receipt := coded(twoOfThree, 99)
	c.Run(3)
	for want, to := range map[string]Bound{"": {}, "nothing is sealed yet after slot 3": AtSlot(4), "nothing is sealed": AtTime(c.Now().Add(time.Hour))} {
		report := mustRun(t, c, receipt, func(o *Options) { o.To = to })
		if wantReasons(t, report); !strings.HasPrefix(strings.Join(report.Outside, ""), want) || (want == "") != (len(report.Outside) == 0) {
			t.Errorf("%q, want %q", report.Outside, want)
		}
	}
}

func TestWithoutAStatementOnlyTheOwnerKnowsWhatIsNeeded(t *testing.T) {
	c, receipt := coded(quorum.Quorum{}, 99)
	c.Run(30)
	c.Run(1, "a")
	stranger, owner := judged(t, c, receipt), judged(t, c, receipt, asOwner)
	if wantReasons(t, stranger, "needs 3"); stranger.Needed != nil || !stranger.Cautious {
		t.Errorf("%+v", stranger)
	}
	if wantReasons(t, owner); *owner.Needed != 2 || owner.Cautious {
		t.Errorf("%+v", owner)
	}
}

func TestTheCautiousVerdictCountsOnlyDealsThatLapsed(t *testing.T) {
	shrink := func(c *sim.Chain, closed ...string) {
		change := holdings{"a": sim.Extent("new", 1)}
		for _, node := range closed {
			change[node] = nil
		}
		c.Admit(c.Update("v", 99, change))
	}
	for name, test := range map[string]struct {
		end     uint64
		history func(*sim.Chain)
	}{
		"an earlier volume of the name": {2, func(c *sim.Chain) { c.Run(3); c.Admit(c.Update("v", 99, shares("d"))) }},
		"a deal that was moved": {99, func(c *sim.Chain) {
			c.Admit(c.Update("v", 99, holdings{"c": nil, "d": sim.Extent("c", 1)}))
			shrink(c, "b", "d")
		}},
		"a later, wider layout": {99, func(c *sim.Chain) { shrink(c, "b", "c") }},
	} {
		c, _ := coded(quorum.Quorum{}, test.end)
		test.history(c)
		from := c.State.Size()
		c.Run(2)
		c.Admit(c.Update("v", 99, holdings{"e": sim.Extent("e", 1), "f": sim.Extent("f", 1), map[bool]string{true: "d", false: "a"}[test.end == 2]: sim.Extent("wide", 1)}))
		if report := judged(t, c, c.Receipt("v"), between(from, from+1)); report.Verdict != Pass || report.Nodes != 1 {
			t.Errorf("%s: %+v", name, report)
		}
	}
}

func TestOnlyVersionsInTheRangeMakeAVerdictCautious(t *testing.T) {
	c, receipt := coded(twoOfThree, 99)
	c.Quorum = quorum.Quorum{}
	c.Admit(c.Update("v", 99, shares("a")))
	c.Run(1)
	if judged(t, c, receipt, between(1, 1)).Cautious || !judged(t, c, receipt).Cautious {
		t.Fail()
	}
}

func TestOnlyTheDealsStillMissingStayCurrent(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Quorum = quorum.Quorum{Nodes: 4, Needed: 1}
	c.Admit(c.Update("v", 99, shares("stays", "first", "second", "back")))
	receipt := c.Receipt("v")
	for i, node := range []string{"first", "second", "back"} {
		c.Admit(c.Update("v", uint64(5+i), shares(node)))
	}
	c.Run(5)
	// Of three that lapsed one comes back, and one is replaced.
	c.Admit(c.Update("v", 99, shares("stays", "back", "new")))
	c.Run(1)
	wantReasons(t, judged(t, c, receipt), "expired in slot 6")
}

func TestTheThresholdsStillHold(t *testing.T) {
	c, receipt := coded(twoOfThree, 99)
	c.Run(4)
	c.Stall(2)
	wantReasons(t, judged(t, c, receipt), "slots cover 71.4%")
	bounded := mustRun(t, c, receipt, samples(2), noThresholds, func(o *Options) { o.MinBound = 0.5 })
	wantReasons(t, bounded, "samples support only 10%", "samples support", "samples support")
}

func TestACertificateSaysWhatItsRangeLeftOut(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Run(4)
	c.Admit(c.Update("v", 99, shares("a")))
	c.Run(3)
	for from, want := range map[uint64][]string{2: {"it was not stored in slots 2 to 4"}, 5: {}} {
		file := mustRun(t, c, c.Receipt("v"), between(from, 7), certified).Certificate
		if got := must.Get(Verify(c.Genesis, file, c.Now(), options())).Outside; !slices.Equal(got, want) {
			t.Errorf("from slot %d: %q", from, got)
		}
	}
}

func TestADealLeftBehindCoversNothing(t *testing.T) {
	c, receipt := coded(twoOfThree, 99)
	c.Quorum.Behind = 1
	c.Admit(c.Update("v", 99, holdings{"a": sim.Extent("a2", 1), "b": sim.Extent("b2", 1)}))
	c.Run(1, "a")
	report := judged(t, c, receipt, noThresholds)
	if wantReasons(t, report, "and 1 proved"); !dealOf(t, report, "c").Behind || dealOf(t, report, "b").Behind {
		t.Errorf("%+v", report)
	}
	volume := must.Get(must.Get(NewReader(t.Context(), c.Genesis, []Peer{c})).Volume(t.Context(), receipt.Volume, nil))
	if proving := volume.Proving(nil); !slices.Equal(proving, []ledger.Identity{sim.ID("b")}) {
		t.Error(proving)
	}
	c.Quorum.Behind = 0
	c.Admit(c.Update("v", 99, holdings{"c": sim.Extent("c2", 1)}))
	c.Run(1, "a")
	wantReasons(t, judged(t, c, receipt, noThresholds))
}

func TestAReplacementsShortOutageFailsNothing(t *testing.T) {
	c, receipt := coded(twoOfThree, 9999)
	c.Run(100)
	c.Admit(c.Update("v", 9999, holdings{"c": nil, "d": sim.Extent("c", 1)}))
	c.Run(2, "d")
	c.Run(3)
	wantReasons(t, judged(t, c, receipt))
	wantReasons(t, judged(t, c, receipt, func(o *Options) { o.MinAvailability = 0.99 }), "proved 60% of its slots")
	for range 2 {
		c.Run(goneSlots/2-1, "d")
		c.Run(1)
	}
	wantReasons(t, judged(t, c, receipt, func(o *Options) { o.MinAvailability = 0.5 }), "proved 17.2% of its slots")
}

func TestALapseThatWasMadeUpForIsNotHeldAgainstALaterLayout(t *testing.T) {
	c, receipt := coded(quorum.Quorum{}, 3)
	c.Admit(c.Update("v", 99, shares("a", "b")))
	c.Run(2)
	c.Admit(c.Update("v", 99, shares("a", "b")))
	c.Admit(c.Update("v", 99, shares("a", "d")))
	c.Admit(c.Update("v", 99, holdings{"a": sim.Extent("new", 1), "b": sim.Extent("other", 1), "d": nil}))
	c.Run(2)
	if report := judged(t, c, receipt); report.Verdict != Pass || !slices.Equal(gapSpans(report), []ledger.Span{{From: 4, To: 5}}) {
		t.Errorf("%+v", report)
	}
}

func TestAVolumeJustStoredAnewIsTooYoungToAudit(t *testing.T) {
	c, old := coded(twoOfThree, 4)
	c.Run(8)
	c.Admit(c.Update("v", 99, shares("a", "b", "c")))
	if _, err := Run(t.Context(), c.Genesis, c.Receipt("v"), []Peer{c}, c.Now(), options()); !errors.As(err, new(*TooEarlyError)) {
		t.Error(err)
	}
	wantReasons(t, mustRun(t, c, old), "term ended in slot 4")
	wantReasons(t, mustRun(t, c, c.Receipt("v"), func(o *Options) { o.To = AtSlot(4) }))
	c.Admit(c.Update("v", 99, shares("a")))
	wantReasons(t, mustRun(t, c, c.Receipt("v")))
}

func TestNoRangeOfAVolumeJustAdmittedCanBeAuditedYet(t *testing.T) {
	c := ledgerOf(ledger.NewestFormat)
	c.Run(3)
	c.Admit(c.Update("v", 99, shares("a")))
	if _, err := Run(t.Context(), c.Genesis, c.Receipt("v"), []Peer{c}, c.Now(), options(between(0, 1))); !errors.As(err, new(*TooEarlyError)) {
		t.Error(err)
	}
}

func TestAReceiptThatPinsADealFromBeforeAGapShowsTheGap(t *testing.T) {
	c, old := coded(twoOfThree, 4)
	c.Run(8)
	c.Admit(c.Update("v", 99, shares("a", "b", "c")))
	if _, err := Run(t.Context(), c.Genesis, old, []Peer{c}, c.Now(), options(func(o *Options) { o.From = AtSlot(10) })); !errors.As(err, new(*TooEarlyError)) {
		t.Error(err)
	}
	c.Run(2)
	receipt := c.Receipt("v")
	receipt.Deals = append(receipt.Deals, old.Deals[0])
	receipt.Sign(sim.Key("owner"))
	report := mustRun(t, c, receipt)
	if wantReasons(t, report, "no deal in slots 5 to 9"); !slices.Equal(gapSpans(report), []ledger.Span{{From: 5, To: 9}}) {
		t.Errorf("%+v", report)
	}
}
