package audit

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
)

// delegatedTale has node a hold v under the first key in slots 1 and 2, and under the second from then on.
// In the slots given it answers without the data.
func delegatedTale(format, slots uint64, lost ...uint64) tale {
	c := ledgerOf(format)
	for slot := range slots {
		contents := c.Contents("a")
		if deal := c.Deal("v", "a"); deal != nil {
			e := epochs()[min(slot/3, 1)]
			contents.Answers[deal.ID] = ledger.SchemeDelegated.Answer(must.Get(dpos.Prove(e.chunkPowers, e.auditPowers, deal.Statement(c.Genesis, c.State.Seed(), nil).Delegated().Challenge,
				func(label por.Label) ([]byte, por.Tag, por.Tag, error) {
					tag, audit, err := e.Tag(label, label.Bytes())
					if slices.Contains(lost, slot) {
						return []byte("gone"), tag, audit.Tag, err
					}
					return label.Bytes(), tag, audit.Tag, err
				})))
		}
		if slot == 0 || slot == 2 {
			update := c.Update("v", 9999, shares("a"))
			update[0].Terms.Scheme, update[0].Terms.Key = ledger.SchemeDelegated, epochs()[slot/2].Key()
			c.Sign(update)
			contents.Updates = []ledger.Update{update}
		}
		c.Push(c.State.Seal(contents))
	}
	return tale{c, c.Receipt("v")}
}

// outcome is what an audit says, less what names the network or its format.
func outcome(report *Report, err error) any {
	if err != nil {
		return err.Error()
	}
	deal := report.Deals[0]
	deal.Deal = ledger.DealID{}
	return []any{report.Verdict, report.Reasons, report.From, report.To, report.Margin, deal}
}

func TestDelegatedVolumesAreAuditedAlikeUnderBothFormats(t *testing.T) {
	revoked, current := withKey(epochs()[0].Auditor()), withKey(epochs()[1].Auditor())
	// The first ends with the slot that admits the second key.
	for _, story := range []struct {
		slots uint64
		lost  []uint64
	}{{3, nil}, {5, []uint64{4}}} {
		first, second := delegatedTale(ledger.Format, story.slots, story.lost...), delegatedTale(ledger.NewestFormat, story.slots, story.lost...)
		for i, changes := range [][]func(*Options){
			nil, {withKey(owner)}, {withKey(dpos.Owner{2})}, {revoked}, {revoked, between(0, 2)}, {current}, {current, between(2, 4)}, {withKey(dpos.Auditor{})},
		} {
			if got, want := outcome(second.audit(second, changes...)), outcome(first.audit(first, changes...)); !reflect.DeepEqual(got, want) {
				t.Errorf("%d slots, case %d:\n got %+v\nwant %+v", story.slots, i, got, want)
			}
		}
		_, err := second.audit(second, revoked)
		wantRefusal(t, fmt.Sprint(story.slots, " slots, with the old key"), err, ErrRevoked)
	}
}

// The time nodes tally a false answer as they do a true one.
func TestADelegatedVolumeHasNoQuickAudit(t *testing.T) {
	l := delegatedTale(ledger.NewestFormat, 5, 4)
	for _, key := range []dpos.Verifier{nil, owner} {
		_, err := l.audit(l, quickly, withKey(key))
		wantRefusal(t, "an audit", err, ErrNotQuick)
	}
	made := decoded(must.Get(l.audit(l, samples(1), withKey(owner), certified)).Certificate)
	if report := must.Get(l.verify(made, quickly, samples(1), withKey(owner))); report.Quick || report.Verdict != Fail || report.Deals[0].False != 1 {
		t.Errorf("a quick verifier skipped the samples: %+v", report)
	}
	if _, err := l.verify(made, quickly, samples(1)); !errors.Is(err, ErrNeedsKey) {
		t.Errorf("with no key: %v", err)
	}
	// The summary and its plan, with nothing after them.
	made.Subject.Samples, made.Openings = 0, made.Openings[:2]
	_, err := l.verify(made, quickly, withKey(owner))
	wantRefusal(t, "a quick certificate", err, ErrNotQuick)

	volume := must.Get(must.Get(NewReader(t.Context(), l.Genesis, []Peer{l})).Volume(t.Context(), sim.Volume("v"), nil))
	if len(volume.Proving(nil)) != 1 || len(volume.Proving(owner)) != 0 {
		t.Error("a lookup counts a false answer as proving")
	}
}
