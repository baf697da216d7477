package audit

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func (l tale) verify(made certificate, changes ...func(*Options)) (*Report, error) {
	return Verify(l.Genesis, must.Get(made.encode()), l.Now(), options(changes...))
}

func wantQuick(t *testing.T, report *Report, quick bool) {
	t.Helper()
	if deal := dealOf(t, report, "a"); report.Quick != quick || (deal.Samples == 0) != quick || (deal.LowerBound == 0) != quick {
		t.Errorf("want quick %t: %+v", quick, report)
	}
}

func TestAQuickCertificateIsNeverTakenForASampledOne(t *testing.T) {
	l := foundedTale()
	live := must.Get(l.audit(l, quickly, certified))
	quick, sampled := decoded(live.Certificate), decoded(must.Get(l.audit(l, samples(1), certified)).Certificate)
	wantQuick(t, live, true)
	wantQuick(t, must.Get(l.verify(quick, quickly)), true)
	wantQuick(t, must.Get(l.verify(quick, quickly, samples(0))), true)
	wantQuick(t, must.Get(l.verify(sampled, samples(1))), false)
	// It skips the samples, so it must not report them.
	wantQuick(t, must.Get(l.verify(sampled, quickly)), true)

	relabelled, stripped := quick, sampled
	relabelled.Subject.Samples, stripped.Subject.Samples = 1, 0
	wantQuick(t, must.Get(l.verify(relabelled, quickly)), true)
	for name, test := range map[string]struct {
		made  certificate
		depth func(*Options)
		want  error
	}{
		"a quick one":                          {quick, samples(1), ledger.RuleSamples},
		"a quick one, with no sample required": {quick, samples(0), fault.ErrInput},
		"a quick one that claims a sample":     {relabelled, samples(1), ledger.RuleSamples},
		"a sampled one that claims none":       {stripped, samples(1), ledger.RuleSamples},
		"the same, to a quick verifier":        {stripped, quickly, ledger.RuleEncoding},
		"too few samples":                      {sampled, samples(2), ledger.RuleSamples},
		"a quick one, held to a bound":         {quick, func(o *Options) { o.Quick, o.MinBound = true, 0.1 }, fault.ErrInput},
	} {
		_, err := l.verify(test.made, test.depth)
		wantRefusal(t, name, err, test.want)
	}
}

func TestACertificateWithoutTalliesIsNeverQuick(t *testing.T) {
	c, receipt := singleOn(sim.NewFormat1Genesis())
	l := tale{c, receipt}
	c.Run(1)
	// The upgrade is admitted, and its first slot is still open.
	c.Amend(7)
	made := decoded(must.Get(l.audit(l, certified)).Certificate)
	wantQuick(t, must.Get(l.verify(made, quickly)), false)

	// Its maker could claim anything, so it must not pass with no samples, even where none are required.
	made.Subject.Samples = 0
	v := newVerifier(c.Genesis, c.Head(), []Peer{c})
	v.recording = true
	must.Get(v.establish(t.Context(), &made.Subject, made.Subject.random()))
	made.Openings = v.transcript
	_, err := l.verify(made, quickly, samples(0))
	wantRule(t, err, ledger.RuleSamples)
}

func TestBrokenTalliedCertificates(t *testing.T) {
	l := foundedTale()
	file := must.Get(l.audit(l, samples(1), certified)).Certificate
	claim := must.Get(l.Claim(t.Context(), ledger.ClaimRequest{Volume: l.receipt.Volume, Size: 13, Span: ledger.Span{To: 12}}))
	for name, test := range map[string]struct {
		edit  func(*certificate)
		depth func(*Options)
		rule  ledger.Rule
	}{
		"a claim of its own": {func(c *certificate) { c.Subject.Claim = claim }, quickly, ledger.RuleEncoding},
		"beyond the head":    {func(c *certificate) { c.Subject.Span.To++ }, quickly, ledger.RuleClaim},
		"no summary":         {func(c *certificate) { c.Openings = c.Openings[:1] }, quickly, ledger.RuleSamples},
		"no vouching":        {func(c *certificate) { c.Openings = slices.Delete(c.Openings, 3, 4) }, samples(1), ledger.RuleEncoding},
		"a reply to spare":   {func(c *certificate) { c.Openings = append(c.Openings, c.Openings[0]) }, samples(1), ledger.RuleEncoding},
		"no slot": {func(c *certificate) {
			c.Subject.Span = ledger.Span{}
			c.Openings[1].Finding = codec.Encode(l.summary(c.Subject.Span))
		}, quickly, ledger.RuleClaim},
	} {
		made := decoded(file)
		test.edit(&made)
		_, err := l.verify(made, test.depth)
		wantRefusal(t, name, err, test.rule)
	}
}

// A sampled audit may come upon a stall among its samples, which a quick verifier skips.
func TestASampledCertificateShowsAQuickVerifierItsGapsAndHandovers(t *testing.T) {
	l := youngTale()
	l.Run(3)
	l.Stall(9)
	l.Run(1)
	l.Change(true, "successor")
	l.Run(3)
	live := must.Get(l.audit(l, certified, noThresholds))
	report := must.Get(Verify(l.Genesis, live.Certificate, l.Now(), options(quickly, noThresholds)))
	if report.Verdict != Pass || report.MoreGaps || len(report.Gaps) != 1 || report.Gaps[0] != live.Gaps[0] {
		t.Errorf("%+v", report)
	}
}

func TestOnlyASampledAuditVerifiesTheProofsAtTheEnds(t *testing.T) {
	for _, forged := range []int{1, 30} {
		l := youngTale()
		for slot := 1; slot <= 30; slot++ {
			cheat(l.Chain, 1, func(s *ledger.Slot) {
				if slot == forged {
					s.Entries[0].Proof = l.Answer(l.Deal("v", "a"), s.Outline.Header.Work)
				}
			})
		}
		must.Get(l.audit(l, quickly))
		_, err := l.audit(l, samples(1))
		wantRule(t, err, ledger.RuleProof)
	}
}

func TestAnEmptyTalliedLedgerHasNothingToAudit(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	if _, err := (tale{c, &ledger.Receipt{Network: c.Genesis.ID()}}).audit(c, quickly); err == nil || !strings.Contains(err.Error(), "not admitted") {
		t.Error(err)
	}
}

func TestATalliedCertificateCannotAskForMoreSamplesThanItHolds(t *testing.T) {
	l := youngTale()
	l.Run(40)
	made := decoded(must.Get(l.audit(l, quickly, certified)).Certificate)
	made.Subject.Samples = AllSlots
	// A missing reply breaks the same rule, but only after the draw.
	if _, err := l.verify(made); !errors.Is(err, ledger.RuleSamples) || !strings.Contains(err.Error(), "too short") {
		t.Error(err)
	}
}
