package audit

import (
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

func TestOutagesAndBounds(t *testing.T) {
	c, receipt := stored()
	c.Run(20)
	c.Run(10, "a")
	c.Run(170)
	report := mustRun(t, c, receipt)
	a, b := dealOf(t, report, "a"), dealOf(t, report, "b")
	outage := Outage{From: 21, To: 30, Start: c.Slots[20].Outline.Header.Time(), End: c.Slots[30].Outline.Header.Time()}
	if report.Verdict != Pass || report.Coverage != 1 || report.From != 1 || report.To != 200 {
		t.Errorf("%+v", report)
	}
	if a.Availability != 0.95 || !slices.Equal(a.Outages, []Outage{outage}) || len(b.Outages) > 0 || b.Samples != 150 {
		t.Errorf("a: %+v\nb: %+v", a, b)
	}
	if math.Abs(b.LowerBound-0.9698) > 1e-4 || math.Abs(a.LowerBound-0.95*0.9698) > 1e-4 {
		t.Errorf("bounds %v and %v", a.LowerBound, b.LowerBound)
	}
	if full := dealOf(t, mustRun(t, c, receipt, samples(AllSlots)), "a"); full.LowerBound != 0.95 || full.Samples != 190 {
		t.Errorf("full audit: %+v", full)
	}
	part := mustRun(t, c, receipt, between(25, 40))
	if a := dealOf(t, part, "a"); part.Verdict != Fail || a.Verdict != Fail || a.Proven != 10 || dealOf(t, part, "b").Verdict != Pass {
		t.Errorf("slots 25 to 40: %+v", part)
	}
	dated := mustRun(t, c, receipt, func(o *Options) { o.From, o.To = AtTime(outage.Start), AtTime(outage.End) })
	if dated.From != 20 || dated.To != 30 {
		t.Errorf("by dates: slots %d to %d", dated.From, dated.To)
	}
}

func TestAnAuditSpansRevisionsRepairsAndNewTimeNodes(t *testing.T) {
	c, receipt := stored()
	c.Run(3)
	c.Admit(c.Update("v", 9999, holdings{"a": sim.Extent("new", 3), "b": sim.Extent("b", 1)}))
	c.Run(9, "b")
	c.Admit(c.Update("v", 9999, holdings{"b": nil, "c": sim.Extent("b", 1)}))
	c.Change(true, "successor")
	c.Run(3)
	for _, receipt := range []*ledger.Receipt{receipt, c.Receipt("v")} {
		report := mustRun(t, c, receipt)
		if b := dealOf(t, report, "b"); report.Verdict != Pass || b.Current || b.Verdict != Fail || !dealOf(t, report, "c").Current {
			t.Errorf("%+v", report)
		}
	}
	if past := mustRun(t, c, receipt, between(6, 12)); past.Verdict != Fail || len(past.Deals) != 2 {
		t.Errorf("while b was still current: %+v", past)
	}
}

func TestThePastStaysAuditable(t *testing.T) {
	c, receipt := stored()
	c.Run(3)
	c.Admit(c.Update("v", 0, holdings{"a": nil, "b": nil}))
	c.Run(3)
	report, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now().Add(time.Hour), options(between(1, 4)))
	if err != nil || report.Verdict != Pass || !report.Ended || report.To != 4 {
		t.Fatalf("%+v, %v", report, err)
	}
}

func TestADealThatLapsedFailsTheVolume(t *testing.T) {
	c, receipt := stored()
	c.Admit(c.Update("v", 3, holdings{"a": sim.Extent("a", 2)}))
	c.Run(5)
	if report := mustRun(t, c, receipt); report.Verdict != Fail || dealOf(t, report, "a").Verdict != Fail {
		t.Errorf("%+v", report)
	}
	if report := mustRun(t, c, receipt, between(5, 6)); report.Verdict != Fail {
		t.Errorf("after the lapse: %+v", report)
	}
}

func TestAVolumeStoredAnewHasAGap(t *testing.T) {
	c, old := stored()
	c.Admit(c.Update("v", 0, holdings{"a": nil, "b": nil}))
	c.Run(3)
	c.Admit(c.Update("v", 99, holdings{"a": sim.Extent("new", 1)}))
	fresh := c.Receipt("v")
	c.Run(3)
	if report := mustRun(t, c, fresh, certified); report.Verdict != Pass || report.From != 6 {
		t.Errorf("a new receipt: %+v", report)
	}
	for _, report := range []*Report{mustRun(t, c, old), mustRun(t, c, fresh, between(0, 8))} {
		if report.Verdict != Fail || !slices.Contains(report.Reasons, "the volume had no deal in slots 2 to 5") {
			t.Errorf("%+v", report)
		}
	}
}

func TestAStallCostsCoverage(t *testing.T) {
	c, receipt := stored()
	c.Run(9)
	c.Stall(10)
	if report := mustRun(t, c, receipt); report.Coverage != 0.5 || report.Verdict != Fail || dealOf(t, report, "a").Verdict != Pass {
		t.Errorf("%+v", report)
	}
	if report := mustRun(t, c, receipt, func(o *Options) { o.To = AtTime(c.Now().Add(-time.Second)) }); report.Verdict != Fail {
		t.Errorf("up to a time within the stall: %+v", report)
	}
}

func TestTheHeadIsHeldToTheAuditorsClock(t *testing.T) {
	c, receipt := stored()
	c.Run(5)
	patience := c.Genesis.Patience()
	at := func(offset time.Duration, changes ...func(*Options)) (*Report, error) {
		return Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now().Add(offset), options(changes...))
	}
	for name, test := range map[string]struct {
		age  time.Duration
		to   Bound
		want Verdict
	}{
		"just fresh":            {patience, Bound{}, Pass},
		"stale":                 {patience + time.Second, Bound{}, Fail},
		"stale, up to a slot":   {time.Hour, AtSlot(5), Pass},
		"stale, past the head":  {time.Hour, AtSlot(6), Fail},
		"stale, up to a date":   {time.Hour, AtTime(c.Now()), Pass},
		"stale, up to a future": {time.Hour, AtTime(c.Now().AddDate(1, 0, 0)), Fail},
	} {
		report, err := at(test.age, func(o *Options) { o.To = test.to })
		if err != nil || report.Verdict != test.want || dealOf(t, report, "a").Proven != 5 {
			t.Errorf("%s: %+v, %v", name, report, err)
		}
	}
	_, err := at(-patience - time.Second)
	wantRule(t, err, ledger.RulePace)
}

func TestNothingToAudit(t *testing.T) {
	c, receipt := stored()
	run := func(receipt *ledger.Receipt, changes ...func(*Options)) error {
		_, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(changes...))
		return err
	}
	if early, ok := errors.AsType[*TooEarlyError](run(receipt)); !ok || !early.Due.Equal(c.Now().Add(c.Genesis.Period())) {
		t.Errorf("before the first slot: %v", early)
	}
	c.Run(3)
	foreign, forged := *receipt, *receipt
	foreign.Network[0]++
	forged.Deals = nil
	for name, err := range map[string]error{
		"before the volume": run(receipt, between(0, 0)),
		"after the head":    run(receipt, between(7, 9)),
		"backwards":         run(receipt, between(3, 2)),
		"before founding":   run(receipt, func(o *Options) { o.To = AtTime(time.Unix(1, 0)) }),
		"no samples":        run(receipt, samples(0)),
		"NaN threshold":     run(receipt, func(o *Options) { o.MinCoverage = math.NaN() }),
		"negative gap":      run(receipt, func(o *Options) { o.MaxGap = -1 }),
		"another network":   run(&foreign),
	} {
		if !errors.Is(err, fault.ErrInput) {
			t.Errorf("%s: %v", name, err)
		}
	}
	wantRule(t, run(&forged), ledger.RuleReceipt)
	if run(c.Receipt("never stored")) == nil {
		t.Error("audited a volume that was never stored")
	}
}

func TestSamplesAreUniformAndShared(t *testing.T) {
	all := &history{proven: spans{{From: 0, To: 99}}}
	most := &history{proven: spans{{From: 0, To: 39}, {From: 50, To: 99}}}
	rare := &history{proven: spans{{From: 1 << 40, To: 1<<40 + 10}}}
	hits, slots := map[uint64]int{}, 0
	const rounds = 2000
	for round := range rounds {
		drawn, _ := draw([]*history{all, most, rare}, 10, tree.Hash{byte(round), byte(round >> 8)})
		taken := map[*history]int{}
		for slot, deals := range drawn {
			for _, h := range deals {
				if taken[h]++; !h.proven.contains(slot) {
					t.Fatalf("drew slot %d, which was missed", slot)
				}
				if h == all {
					hits[slot]++
				}
			}
		}
		if taken[all] != 10 || taken[most] != 10 || taken[rare] != 10 {
			t.Fatalf("took %v", taken)
		}
		slots += len(drawn)
	}
	for slot := range uint64(100) {
		if hits[slot] < 150 || hits[slot] > 250 {
			t.Errorf("slot %d was drawn %d times, expected 200", slot, hits[slot])
		}
	}
	if slots > 22*rounds {
		t.Errorf("%.1f slots per audit; sharing should give 21", float64(slots)/rounds)
	}
}

func TestReaderFindsTheNewestVersion(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		c, receipt := storedOn(g)
		c.Run(1)
		contents := c.Contents("b")
		contents.Updates = []ledger.Update{c.Update("v", 500, holdings{"a": sim.Extent("new", 3)})}
		c.Push(c.State.Seal(contents))
		// The last slot's revision is not in force yet, so a peer can leave it out unnoticed.
		stale := liar{Chain: c, request: func(r *ledger.ClaimRequest) { r.Size-- }, claim: editDeal("b", func(d *ledger.DealClaim) {
			d.Missed = []ledger.Span{{From: 2, To: 2}}
		})}
		reader, err := NewReader(t.Context(), c.Genesis, []Peer{stale, stale, c})
		if err != nil {
			t.Fatal(err)
		}
		volume, err := reader.Volume(t.Context(), receipt.Volume, receipt.Deals)
		if err != nil || volume.Version() != 2 || len(volume.Deals) != 2 || !slices.Equal(volume.Missing, []ledger.Identity{sim.ID("b")}) {
			t.Fatalf("%+v, %v", volume, err)
		}
		if unknown, err := reader.Volume(t.Context(), sim.Volume("unknown"), nil); err != nil || unknown.Version() != 0 {
			t.Fatalf("%+v, %v", unknown, err)
		}
	})
}

func TestOneHonestPeerShowsAVolumeThatTheRestDeny(t *testing.T) {
	c, receipt := storedOn(sim.NewFormat1Genesis())
	c.Run(2)
	reader, err := NewReader(t.Context(), c.Genesis, []Peer{c})
	if err != nil {
		t.Fatal(err)
	}
	denying := liar{Chain: c, request: func(r *ledger.ClaimRequest) { r.Volume = sim.Volume("unknown") }}
	reader.v.peers = append(slices.Repeat([]Peer{denying}, claimsCompared), c)
	if volume, err := reader.Volume(t.Context(), receipt.Volume, nil); err != nil || volume.Version() != 1 {
		t.Fatalf("%+v, %v", volume, err)
	}
}
