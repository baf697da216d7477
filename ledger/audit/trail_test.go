package audit

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
	"github.com/storna/storna/proofs/tree"
)

// trailed returns a's deal as an audit of the whole tale knows it, and its true trail through these slots.
func trailed(t *testing.T, slots ...uint64) (*history, chronicle.Trail) {
	l := foundedTale()
	a := must.Get(newVerifier(l.Genesis, l.Head(), nil).summary(t.Context(), l, l.receipt.Volume, nil, ledger.Span{To: 12}))
	h := a.deals[slices.IndexFunc(a.deals, func(h *history) bool { return h.Provider == sim.ID("a") })]
	return h, findingOf[chronicle.Trail](l.Chain, chronicle.Inquiry{Topic: chronicle.TopicTrail, Deal: h.id, Slots: slots})
}

// The trail is read by itself: in an audit, the proofs of an honest ledger would refute false labels too.
func TestFalseTrails(t *testing.T) {
	all, newest := []uint64{2, 5, 10, 12}, []uint64{12}
	for name, test := range map[string]struct {
		shown, asked []uint64
		edit         func(*chronicle.Trail)
		want         error
	}{
		"the true one":            {all, all, nil, nil},
		"for other slots":         {[]uint64{2}, []uint64{5}, nil, ledger.RuleClaim},
		"a slot skipped":          {[]uint64{2, 10}, all, nil, ledger.RuleClaim},
		"a step too many":         {all, all[:3], nil, ledger.RuleClaim},
		"no step":                 {newest, newest, func(t *chronicle.Trail) { t.Steps = nil }, ledger.RuleSamples},
		"other old labels":        {all[:1], all, func(t *chronicle.Trail) { t.Steps[0].Add[0].End++ }, ledger.RuleAnchor},
		"an old reign drawn out":  {all[:1], all, func(t *chronicle.Trail) { t.Steps[0].Reign.To++ }, ledger.RuleAnchor},
		"another revision":        {all[:1], all, func(t *chronicle.Trail) { t.Steps[0].Revision++ }, ledger.RuleAnchor},
		"a revision yet to come":  {newest, newest, func(t *chronicle.Trail) { t.Steps[0].Revision++ }, ledger.RuleAnchor},
		"a longer path":           {all, all, func(t *chronicle.Trail) { t.Path = append(t.Path, tree.Hash{}) }, ledger.RuleAnchor},
		"a path for nothing":      {newest, newest, func(t *chronicle.Trail) { t.Path = tree.Proof{{}} }, ledger.RuleAnchor},
		"other new labels":        {newest, newest, func(t *chronicle.Trail) { t.Steps[0].Add[0].End++ }, ledger.RuleAnchor},
		"the new labels too soon": {newest, all[2:], func(t *chronicle.Trail) { t.Steps[0].Reign.From = 10 }, ledger.RuleAnchor},
		"a drop from nothing":     {all, all, func(t *chronicle.Trail) { t.Steps[0].Drop = []uint32{0} }, ledger.RuleLabels},
		"a drop beyond the end":   {all, all, func(t *chronicle.Trail) { t.Steps[1].Drop = []uint32{1} }, ledger.RuleLabels},
	} {
		h, trail := trailed(t, test.shown...)
		if test.edit != nil {
			test.edit(&trail)
		}
		_, err := h.readTrail(&trail, test.asked, maxHistoryRanges)
		wantRefusal(t, name, err, test.want)
	}
}

// An owner and the time nodes together could sign such a state, and a challenge on no chunks proves nothing.
func TestATrailToNoChunksIsRefused(t *testing.T) {
	h, trail := trailed(t, 12)
	h.Index, trail.Steps[0].Add = ledger.Index{}.Digest(), nil
	_, err := h.readTrail(&trail, []uint64{12}, maxHistoryRanges)
	wantRule(t, err, ledger.RuleLabels)
}

func TestATrailCannotExhaustMemory(t *testing.T) {
	slots := []uint64{2, 5, 10, 12}
	h, trail := trailed(t, slots...)
	for budget, want := range map[int]error{7: nil, 6: errTooLong} {
		if _, err := h.readTrail(&trail, slots, budget); !errors.Is(err, want) {
			t.Errorf("with room for %d ranges: %v", budget, err)
		}
	}
}

func TestThePlansTrailsShareOneBudget(t *testing.T) {
	l := foundedTale()
	v := newVerifier(l.Genesis, l.Head(), []Peer{l})
	a, p, ranges := must.Get(v.summary(t.Context(), l, l.receipt.Volume, nil, ledger.Span{To: 12})), plan{}, 0
	for _, h := range a.deals {
		p.entry(h.proven.nth(0), h)
	}
	if err := v.showRevisions(t.Context(), a, p, maxHistoryRanges); err != nil || len(a.deals) < 2 {
		t.Fatalf("%d deals: %v", len(a.deals), err)
	}
	for _, h := range a.deals {
		ranges += h.revisionIn(h.proven.nth(0)).Ranges()
	}
	for budget, want := range map[int]error{ranges: nil, ranges - 1: errTooLong} {
		if err := v.showRevisions(t.Context(), a, p, budget); !errors.Is(err, want) {
			t.Errorf("with room for %d of %d ranges: %v", budget, ranges, err)
		}
	}
}

func TestAnAuditRefusesAFalseTrail(t *testing.T) {
	l := foundedTale()
	_, err := l.audit(retelling(l.Chain, chronicle.TopicTrail, func(t *chronicle.Trail) { t.Steps[0].Reign.To++ }), samples(1))
	wantRule(t, err, ledger.RuleAnchor)
}

func wantAllOpened(t *testing.T, l tale, peer Peer) {
	t.Helper()
	live := must.Get(l.audit(peer, samples(AllSlots), certified))
	for _, report := range []*Report{live, must.Get(Verify(l.Genesis, live.Certificate, l.Now(), options(samples(AllSlots))))} {
		for _, deal := range report.Deals {
			if deal.Proven == 0 || deal.LowerBound != deal.Availability {
				t.Errorf("%+v", deal)
			}
		}
	}
}

func TestTrailsThatBreakOffAreAskedForAgain(t *testing.T) {
	l, brokenOff := upgradedTale(), 0
	wantAllOpened(t, l, liar{Chain: l.Chain, query: func(query *ledger.Query) error {
		if inquiry, _ := codec.Decode[chronicle.Inquiry](query.Inquiry); len(inquiry.Slots) > 1 {
			inquiry.Slots, brokenOff = inquiry.Slots[:1], brokenOff+1
			query.Inquiry = codec.Encode(inquiry)
		}
		return nil
	}})
	if brokenOff == 0 {
		t.Error("no trail broke off")
	}
}

// segmentedTale has node a hold v under the public scheme, then in segments through three revisions, and then as at first.
func segmentedTale() tale {
	l, key := youngTale(), segment.NewSecretKey([32]byte{})
	var labels ledger.Labels
	var table segment.Table
	for slot := 1; slot <= 6; slot++ {
		contents, deal := l.Contents("a"), l.Deal("v", "a")
		if deal.Terms.Scheme == ledger.SchemePublic {
			contents = l.Contents()
		} else {
			challenge := deal.Statement(l.Genesis, l.State.Seed(), nil).Segmented().Challenge
			contents.Answers[deal.ID] = ledger.SchemeSegmented.Answer(must.Get(segment.Prove(sim.Powers(), challenge, func(s segment.Segment) (segment.Signed, error) {
				return key.Sign(s.LabelsAt(labels, table[:slices.Index(table, s)].Count())), nil
			}, func(label por.Label) ([]byte, por.Tag, error) {
				tag, err := sim.TagKey().Tag(label, label.Bytes())
				return label.Bytes(), tag, err
			})))
		}
		update := l.Update("v", 9999, shares("a"))
		terms := &update[0].Terms
		terms.Scheme, terms.Key, terms.Labels = ledger.SchemePublic, sim.TagKey().Public().Bytes(), ledger.LabelChange{Full: true, Add: sim.Extent("a", 1)}
		if slot <= 3 {
			next := labels.Union(sim.Extent(fmt.Sprint(min(slot, 2)), 1))
			table, labels = table.Apply(labels.Edits(next), next), next
			terms.Scheme, terms.Key, terms.Labels = ledger.SchemeSegmented, key.Public(sim.TagKey().Public()), ledger.WholeTable(table)
			terms.Anchor.Index = ledger.Index{Table: table}.Digest()
		}
		if l.Sign(update); slot <= 4 {
			contents.Updates = []ledger.Update{update}
		}
		l.Push(l.State.Seal(contents))
	}
	return l
}

func TestATrailFollowsASegmentedVolume(t *testing.T) {
	l := segmentedTale()
	wantAllOpened(t, l, l)
	// A query must have room for the largest answers that the deal ever gave.
	a := must.Get(newVerifier(l.Genesis, l.Head(), nil).summary(t.Context(), l, l.receipt.Volume, nil, ledger.Span{To: 6}))
	if weight := a.deals[0].weight; weight != l.Genesis.Weight(ledger.SchemeSegmented) {
		t.Errorf("the deal weighs %d", weight)
	}
	for name, test := range map[string]struct {
		edit func(*chronicle.Trail)
		rule ledger.Rule
	}{
		"the table before":   {func(t *chronicle.Trail) { t.Steps[2].Table = nil; t.Steps = t.Steps[:3] }, ledger.RuleAnchor},
		"a splice too long":  {func(t *chronicle.Trail) { t.Steps[2].Table[0].Keep = 9 }, ledger.RuleLabels},
		"ranges for a table": {func(t *chronicle.Trail) { t.Steps[1].Add = sim.Extent("a", 1) }, ledger.RuleLabels},
	} {
		_, err := l.audit(retelling(l.Chain, chronicle.TopicTrail, test.edit))
		wantRefusal(t, name, err, test.rule)
	}
}

func TestAnEntryMustHaveItsStepsRevision(t *testing.T) {
	l := twiceRevised(false)
	cheat(l.Chain, 1, func(s *ledger.Slot) { entryOf(s, l.Deal("v", "a")).Revision-- })
	_, err := l.audit(l)
	wantRule(t, err, ledger.RuleEntries)
}

func TestSilenceAboutATrailPassesNothing(t *testing.T) {
	l := youngTale()
	l.Run(1)
	// The audit asks for one trail, and its certificate for another.
	for served, want := range []error{ErrUnopened, errSilent} {
		_, err := l.audit(liar{Chain: l.Chain, query: func(query *ledger.Query) error {
			if topicOf(*query) == chronicle.TopicTrail {
				if served--; served < 0 {
					return errSilent
				}
			}
			return nil
		}}, certified)
		wantRefusal(t, "silence", err, want)
	}
}
