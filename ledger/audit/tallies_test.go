package audit

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// retally returns the summary that a ledger would give on which a node's slots in flipped went the other way.
// With keepHash it starts from the true tally's hash, which the window's first entry then bears out.
func retally(l tale, span ledger.Span, node string, flipped []uint64, keepHash bool) []byte {
	s := l.summary(span)
	holding, deal := holdingOf(&s, node), summaryOf(&s, node)
	window := chronicle.Window(holding.Life, holding.Life.Clip(span), l.State.Charter().FirstTallied())
	tally, truth := ledger.FirstTally(holding.Deal(l.Genesis.ID(), l.receipt.Volume)), deal.Start
	deal.Start, deal.Turns = tally, nil
	for slot := holding.Life.From; slot <= window.To; slot++ {
		if missed := slices.Contains(missedInTale[node], slot) != slices.Contains(flipped, slot); missed == tally.Missed {
			continue
		}
		turn := ledger.Turn{Slot: slot, TimeMS: l.Slots[slot-1].Outline.Header.TimeMS}
		if tally = tally.After(turn); slot > window.From {
			deal.Turns = append(deal.Turns, turn)
		} else {
			deal.Start = tally
		}
	}
	if keepHash {
		deal.Start.Hash = truth.Hash
	}
	return codec.Encode(s)
}

// falseSummaries hides or invents each audited slot of each deal, and moves each missed one to either side.
func falseSummaries(t *testing.T, l tale, span ledger.Span) map[string]string {
	honest, lies := l.summary(span), map[string]string{}
	for node, missed := range missedInTale {
		life := holdingOf(&honest, node).Life.Clip(ledger.Span{To: l.State.Size() - 1})
		audited := life.Clip(span)
		if audited.Len() > 0 && !slices.Equal(retally(l, span, node, nil, false), codec.Encode(honest)) {
			t.Fatalf("with nothing flipped, %s has another summary than the true one", node)
		}
		for slot := audited.From; slot <= audited.To; slot++ {
			flips := [][]uint64{{slot}}
			for _, to := range []uint64{slot - 1, slot + 1} {
				if slices.Contains(missed, slot) && !slices.Contains(missed, to) && life.Contains(to) {
					flips = append(flips, []uint64{slot, to})
				}
			}
			for _, flipped := range flips {
				for _, keepHash := range []bool{false, true} {
					lies[string(retally(l, span, node, flipped, keepHash))] = fmt.Sprintf("%s in slots %v", node, flipped)
				}
			}
		}
	}
	// A peer may also pass the first turns off as older than the window. Its last tally is then the true one.
	for node := range missedInTale {
		s := l.summary(span)
		for deal := summaryOf(&s, node); len(deal.Turns) > 0; {
			deal.Start, deal.Turns = deal.Start.After(deal.Turns[0]), deal.Turns[1:]
			lies[string(codec.Encode(s))] = fmt.Sprintf("%s with %d turns left", node, len(deal.Turns))
		}
	}
	return lies
}

func wantTaleOutages(t *testing.T, report *Report, span ledger.Span) {
	t.Helper()
	for node, missed := range missedInTale {
		var got []uint64
		for _, deal := range report.Deals {
			for _, outage := range deal.Outages {
				for slot := outage.From; slot <= outage.To && deal.Provider == sim.ID(node); slot++ {
					got = append(got, slot)
				}
			}
		}
		if !slices.Equal(got, slices.DeleteFunc(slices.Clone(missed), func(slot uint64) bool { return !span.Contains(slot) })) {
			t.Errorf("%s is said to have missed %v", node, got)
		}
	}
}

func TestNoMissedSlotCanBeHiddenMovedOrInvented(t *testing.T) {
	for kind, l := range map[string]tale{"founded": foundedTale(), "upgraded": upgradedTale()} {
		// The upgrade is in slot 7, and the deal with old ends in slot 4.
		for _, span := range []ledger.Span{{From: 0, To: 12}, {From: 2, To: 3}, {From: 3, To: 6}, {From: 6, To: 7}, {From: 7, To: 10}, {From: 8, To: 8}, {From: 11, To: 12}} {
			t.Run(fmt.Sprintf("%s %d to %d", kind, span.From, span.To), func(t *testing.T) {
				lies := falseSummaries(t, l, span)
				for _, depth := range []func(*Options){quickly, samples(1)} {
					live := must.Get(l.audit(l, depth, between(span.From, span.To), certified))
					wantTaleOutages(t, live, span)
					wantTaleOutages(t, must.Get(Verify(l.Genesis, live.Certificate, l.Now(), options(depth))), span)
					made := decoded(live.Certificate)
					// The receipt's head comes first.
					summary, random, size := &made.Openings[1], made.Subject.random(), len(codec.Encode(made))
					for lie, name := range lies {
						summary.Finding = []byte(lie)
						_, byMaker := made.verify(l.Genesis, size, random, l.Now(), options(depth))
						_, byPeer := l.audit(serving(l.Chain, chronicle.TopicSummary, summary.Finding), depth, between(span.From, span.To))
						for _, err := range []error{byMaker, byPeer} {
							if !errors.Is(err, ledger.RuleTally) && !errors.Is(err, ledger.RuleClaim) {
								t.Fatalf("%s: %v", name, err)
							}
						}
					}
				}
			})
		}
	}
}

func TestFalseTalliesAreCaughtAtTheStatedRate(t *testing.T) {
	l := youngTale()
	clean := ledger.FirstTally(l.Deal("v", "a").ID)
	// Every tenth slot is missed, but neither the first nor the last, which every audit opens.
	for slot := 1; slot <= 100; slot++ {
		cheat(l.Chain, 1, func(s *ledger.Slot) {
			if s.Entries[0].Tally = clean.Hash; slot%10 == 5 {
				s.Entries[0].Proof = nil
			}
		})
	}
	replay := ledger.NewReplay(l.Genesis)
	for number := range 5 {
		if err := replay.Next(&l.Slots[number]); err != nil {
			t.Fatal(err)
		}
	}
	wantRule(t, replay.Next(&l.Slots[5]), ledger.RuleTally)

	peer := retelling(l.Chain, chronicle.TopicSummary, func(s *chronicle.Summary) { s.Deals[0].Turns = nil })
	if report := must.Get(l.audit(peer, quickly)); report.Verdict != Pass || report.Deals[0].Proven != 100 {
		t.Fatalf("a quick audit rests on the time nodes, and yet: %+v", report)
	}
	const trials, drawn = 80, 7
	caught := 0
	for trial := range trials {
		_, err := l.audit(peer, samples(drawn), func(o *Options) { o.Random = tree.Hash{1, byte(trial)} })
		if errors.Is(err, ledger.RuleClaim) {
			caught++
		} else if err != nil {
			t.Fatal(err)
		}
	}
	wantRate(t, caught, trials, 1-math.Pow(0.9, drawn))
}

func TestTurnsThatTheEntriesAloneWouldBearOut(t *testing.T) {
	l := foundedTale()
	for name, test := range map[string]struct {
		edit func(*chronicle.DealSummary)
		rule ledger.Rule
	}{
		"an outage folded into the start": {func(d *chronicle.DealSummary) {
			d.Start, d.Turns = d.Start.After(d.Turns[0]).After(d.Turns[1]), d.Turns[2:]
		}, ledger.RuleTally},
		"a turn after the window": {func(d *chronicle.DealSummary) {
			d.Turns = append(d.Turns, ledger.Turn{Slot: 11, TimeMS: l.Slots[10].Outline.Header.TimeMS})
		}, ledger.RuleClaim},
		"another time": {func(d *chronicle.DealSummary) { d.Turns[2].TimeMS++ }, ledger.RuleTally},
	} {
		_, err := l.audit(retelling(l.Chain, chronicle.TopicSummary, func(s *chronicle.Summary) { test.edit(summaryOf(s, "a")) }), quickly, between(0, 10))
		wantRefusal(t, name, err, test.rule)
	}
}

func TestTimeNodesCannotTallyImpossibleTurns(t *testing.T) {
	base := youngTale()
	base.Run(1)
	base.Stall(1)
	base.Run(1)
	at := func(slot, early uint64) ledger.Turn {
		return ledger.Turn{Slot: slot, TimeMS: base.Slots[slot-1].Outline.Header.TimeMS - early}
	}
	for name, test := range map[string]struct {
		turns []ledger.Turn
		rule  ledger.Rule
	}{
		"out of order":                   {[]ledger.Turn{at(3, 0), at(2, 0)}, ledger.RuleClaim},
		"two in one slot":                {[]ledger.Turn{at(2, 0), at(2, 0)}, ledger.RuleClaim},
		"before the deal":                {[]ledger.Turn{{}, at(2, 0)}, ledger.RuleClaim},
		"misdating a slot opened before": {[]ledger.Turn{at(2, 1), at(3, 0)}, ledger.RuleTally},
		"faster than the period":         {[]ledger.Turn{at(3, base.Genesis.PeriodMS+1), at(4, 0)}, ledger.RulePace},
	} {
		l, tally := base.fork(), ledger.FirstTally(base.Deal("v", "a").ID)
		for _, turn := range test.turns {
			tally = tally.After(turn)
		}
		cheat(l.Chain, 1, func(s *ledger.Slot) { s.Entries[0].Tally = tally.Hash })
		_, err := l.audit(retelling(l.Chain, chronicle.TopicSummary, func(s *chronicle.Summary) { s.Deals[0].Turns = test.turns }), quickly)
		wantRefusal(t, name, err, test.rule)
	}
}

// The stall leaves room for the false time, so only the slot's own header shows it.
func TestASampleRefutesATurnsTime(t *testing.T) {
	l := youngTale()
	l.Run(1)
	l.Stall(1)
	turn := ledger.Turn{Slot: 3, TimeMS: l.State.Last().TimeMS - 1}
	cheat(l.Chain, 1, func(s *ledger.Slot) {
		s.Entries[0].Proof, s.Entries[0].Tally = nil, ledger.FirstTally(s.Entries[0].Deal).After(turn).Hash
	})
	l.Run(1)
	peer := retelling(l.Chain, chronicle.TopicSummary, func(s *chronicle.Summary) { s.Deals[0].Turns[0] = turn })
	must.Get(l.audit(peer, quickly))
	_, err := l.audit(peer)
	wantRule(t, err, ledger.RuleTally)
}

func TestEveryOutageIsDatedByItsTurns(t *testing.T) {
	l := youngTale()
	for range datedOutages + 2 {
		l.Run(1, "a")
		l.Run(1)
	}
	for _, l := range []tale{l, upgradedTale()} {
		// The shorter ranges end before the upgrade.
		for _, span := range []ledger.Span{{To: 99}, {From: 2, To: 6}, {From: 2, To: 3}} {
			report := must.Get(l.audit(l, quickly, between(span.From, span.To)))
			if !report.End.Equal(l.Slots[report.To].Outline.Header.Time()) || !report.Start.Equal(l.Slots[report.From-1].Outline.Header.Time()) {
				t.Errorf("the range is dated %v to %v", report.Start, report.End)
			}
			for _, deal := range report.Deals {
				for _, o := range deal.Outages {
					if !o.Start.Equal(l.Slots[o.From-1].Outline.Header.Time()) || !o.End.Equal(l.Slots[o.To].Outline.Header.Time()) {
						t.Errorf("%+v", o)
					}
				}
			}
		}
	}
}
