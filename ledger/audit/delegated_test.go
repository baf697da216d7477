package audit

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
)

type epoch struct {
	*dpos.Tagger
	chunkPowers, auditPowers *por.Powers
}

var owner = dpos.Owner{1}

var epochs = sync.OnceValue(func() [2]epoch {
	first := owner.NewTagger([16]byte{})
	powers, second := first.ChunkPowers(), first.Next()
	return [2]epoch{{first, powers, first.AuditPowers()}, {second, powers, second.AuditPowers()}}
})

// delegated returns a ledger on which node a holds v under the first key in
// slots 1 to 5, and under the second in 6 to 10. In the slots given it answers without the data.
func delegated(lost ...uint64) (*sim.Chain, *ledger.Receipt) { return delegatedFor(11, lost...) }

func delegatedFor(slots uint64, lost ...uint64) (*sim.Chain, *ledger.Receipt) {
	c := sim.New(sim.NewGenesis())
	for slot := range slots {
		contents := c.Contents("a")
		if deal := c.Deal("v", "a"); deal != nil {
			e := epochs()[slot/6]
			proof := must.Get(dpos.Prove(e.chunkPowers, e.auditPowers, deal.Statement(c.Genesis, c.State.Seed(), nil).Delegated().Challenge,
				func(label por.Label) ([]byte, por.Tag, por.Tag, error) {
					tag, audit, err := e.Tag(label, label.Bytes())
					if slices.Contains(lost, slot) {
						return []byte("gone"), tag, audit.Tag, err
					}
					return label.Bytes(), tag, audit.Tag, err
				}))
			contents.Answers[deal.ID] = ledger.SchemeDelegated.Answer(proof)
		}
		if slot == 0 || slot == 5 {
			update := c.Update("v", 9999, holdings{"a": sim.Extent("a", 2)})
			update[0].Terms.Scheme, update[0].Terms.Key = ledger.SchemeDelegated, epochs()[slot/5].Key()
			c.Sign(update)
			contents.Updates = []ledger.Update{update}
		}
		c.Push(c.State.Seal(contents))
	}
	return c, c.Receipt("v")
}

func withKey(key dpos.Verifier) func(*Options) { return func(o *Options) { o.Key = key } }

func TestEachKeyAuditsItsOwnSlots(t *testing.T) {
	c, receipt := delegated()
	revoked, current := withKey(epochs()[0].Auditor()), withKey(epochs()[1].Auditor())
	for _, want := range []struct {
		changes  []func(*Options)
		from, to uint64
	}{
		{[]func(*Options){withKey(owner)}, 1, 10}, {[]func(*Options){current}, 6, 10}, {[]func(*Options){revoked, between(0, 5)}, 1, 5},
	} {
		report := mustRun(t, c, receipt, append(want.changes, certified)...)
		if deal := report.Deals[0]; report.Verdict != Pass || report.From != want.from || report.To != want.to || !deal.Delegated || deal.Proven != deal.Slots {
			t.Errorf("%+v", report)
		}
		must.Get(Verify(c.Genesis, report.Certificate, c.Now(), options(want.changes...)))
		if _, err := Verify(c.Genesis, report.Certificate, c.Now(), options()); !errors.Is(err, ErrNeedsKey) {
			t.Errorf("a certificate, with no key: %v", err)
		}
	}
	for says, want := range map[string]struct {
		changes []func(*Options)
		err     error
	}{
		"pass --auditor-key":   {nil, ErrNeedsKey},
		"only its owner":       {[]func(*Options){withKey(dpos.Owner{2})}, ErrNeedsKey},
		"nothing after slot 5": {[]func(*Options){revoked}, ErrRevoked},
		"slots from 6 on":      {[]func(*Options){current, between(5, 10)}, fault.ErrInput},
		"none of these slots":  {[]func(*Options){withKey(dpos.Auditor{})}, ledger.RuleKey},
	} {
		if _, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(want.changes...)); !errors.Is(err, want.err) || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: %v", says, err)
		}
	}
}

func TestARevocationShowsAtOnce(t *testing.T) {
	c, receipt := delegatedFor(6)
	_, old := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(withKey(epochs()[0].Auditor())))
	_, next := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(withKey(epochs()[1].Auditor())))
	if !errors.Is(old, ErrRevoked) || !errors.As(next, new(*TooEarlyError)) {
		t.Errorf("the old key: %v; the new: %v", old, next)
	}
	mustRun(t, c, receipt, withKey(epochs()[0].Auditor()), between(1, 5))
}

func TestANewKeyIsTooEarlyThoughTheRangeStartsAtIt(t *testing.T) {
	c, receipt := delegatedFor(6)
	_, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(withKey(epochs()[1].Auditor()), func(o *Options) { o.From = AtSlot(6) }))
	if !errors.As(err, new(*TooEarlyError)) {
		t.Error(err)
	}
}

func TestAVolumeMadePublicIsOpenToAllFromThen(t *testing.T) {
	c, receipt := delegated()
	update := c.Update("v", 9999, holdings{"a": sim.Extent("a", 2)})
	update[0].Terms.Scheme, update[0].Terms.Key = ledger.SchemePublic, sim.TagKey().Public().Bytes()
	c.Sign(update)
	contents := c.Contents("a")
	contents.Updates = []ledger.Update{update}
	c.Push(c.State.Seal(contents))
	c.Run(3)
	if _, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options()); !errors.Is(err, ErrNeedsKey) || !strings.Contains(err.Error(), "from 12 on") {
		t.Error(err)
	}
	if report := mustRun(t, c, receipt, between(12, 99)); report.Verdict != Pass || report.Deals[0].Delegated {
		t.Errorf("%+v", report)
	}
}

func TestOneFalseAnswerFailsTheDeal(t *testing.T) {
	c, receipt := delegated(8)
	lenient := func(o *Options) { o.MinAvailability = 0 }
	for _, key := range []dpos.Verifier{owner, epochs()[1].Auditor()} {
		report := mustRun(t, c, receipt, withKey(key), lenient)
		if deal := report.Deals[0]; report.Verdict != Fail || deal.Verdict != Fail || deal.False != 1 || deal.Proven != deal.Slots-1 || !strings.Contains(report.Reasons[0], "false answer") {
			t.Errorf("%T: %+v", key, report)
		}
	}
	c, receipt = delegated(1, 2, 3, 4, 5, 6, 7, 8, 9, 10)
	if deal := mustRun(t, c, receipt, withKey(owner), samples(3)).Deals[0]; deal.False < 3 || deal.LowerBound != 0 {
		t.Errorf("%+v", deal)
	}
}

func TestTheLedgerRecordsOnlyAnswersOfTheRightForm(t *testing.T) {
	c, _ := delegated()
	for _, answer := range [][]byte{append([]byte{2}, make([]byte, dpos.ProofSize+1)...), make([]byte, 1+dpos.ProofSize)} {
		contents := c.Contents("a")
		contents.Answers[c.Deal("v", "a").ID] = answer
		wantRule(t, c.State.CheckProofs(c.State.Seal(contents), nil), ledger.RuleProof)
	}
	if proven, recorded, _ := c.Slots[3].Tally(); proven != 0 || recorded != 1 {
		t.Error(proven, recorded)
	}
}

func TestQueriesCountDealsByWeight(t *testing.T) {
	p, heavy := plan{}, &history{weight: ledger.MaxWantedDeals / 2}
	for slot := range uint64(5) {
		p.entry(slot, heavy)
	}
	if queries := p.queries(9); len(queries) != 3 {
		t.Errorf("%d queries", len(queries))
	}
}

func TestTheNewestAnswerIsVerifiedThoughNotSampled(t *testing.T) {
	c, receipt := delegated(10)
	for seed := range byte(8) {
		changes := []func(*Options){withKey(owner), samples(1), certified, func(o *Options) { o.Random[1] = seed }}
		live := mustRun(t, c, receipt, changes...)
		for _, report := range []*Report{live, must.Get(Verify(c.Genesis, live.Certificate, c.Now(), options(changes...)))} {
			if report.Verdict != Fail || report.Deals[0].False != 1 || report.Margin != -1 {
				t.Fatalf("%+v", report)
			}
		}
	}
	volume := must.Get(must.Get(NewReader(t.Context(), c.Genesis, []Peer{c})).Volume(t.Context(), receipt.Volume, nil))
	if len(volume.Proving(nil)) != 1 || len(volume.Proving(owner)) != 0 {
		t.Error("a false answer counts as proving")
	}
}

func TestSlotsAroundAFalseAnswerCoverNothing(t *testing.T) {
	h := &history{span: ledger.Span{From: 1, To: 50}, missed: spans{{From: 5, To: 6}}, valid: map[uint64]bool{1: true, 10: true, 20: false, 30: true, 40: true, 45: false}}
	if got := h.trusted(); !slices.Equal(got, spans{{From: 1, To: 4}, {From: 7, To: 10}, {From: 30, To: 40}}) {
		t.Fatal(got)
	}
}

func TestAnUpdateInTheLastSlotChangesNoAuditorsStanding(t *testing.T) {
	c, receipt := delegated()
	contents := c.Contents("a")
	update := c.Update("v", 9999, holdings{"a": sim.Extent("a", 2)})
	update[0].Terms.Scheme, update[0].Terms.Key = ledger.SchemeDelegated, epochs()[1].Key()
	c.Sign(update)
	contents.Updates = []ledger.Update{update}
	c.Push(c.State.Seal(contents))

	mustRun(t, c, receipt, samples(1), withKey(epochs()[1].Auditor()))
	_, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(withKey(epochs()[0].Auditor())))
	if !errors.Is(err, ErrRevoked) || !strings.Contains(err.Error(), "nothing after slot 5") {
		t.Errorf("the old key: %v", err)
	}
}
