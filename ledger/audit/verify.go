package audit

import (
	"context"
	"errors"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// The bound in a certificate's report fails with probability 2^-certificateBits.
// That is far less than in a live audit, since a certificate's maker can try again and again.
const certificateBits = 50

// Verify checks a certificate file. Of options it uses Samples, Quick, Key, Roots, Proofs and the thresholds.
// With Quick it skips the samples of a certificate that has tallies, unless the volume is delegated.
func Verify(g *ledger.Genesis, file []byte, now time.Time, options Options) (*Report, error) {
	c, size, err := decodeCertificate(file)
	if errors.Is(err, codec.ErrNewer) || errors.Is(err, fault.ErrInput) {
		return nil, fault.Input(err)
	}
	if err != nil {
		return nil, ledger.RuleEncoding.Errorf("%w", err)
	}
	return c.verify(g, size, c.Subject.random(), now, options)
}

// verify runs the audit against the transcript. size is that of the certificate's encoding.
func (c *certificate) verify(g *ledger.Genesis, size int, random tree.Hash, now time.Time, options Options) (*Report, error) {
	ctx := context.Background()
	s := &c.Subject
	if err := options.check(g, &s.Receipt); err != nil {
		return nil, err
	}
	head, err := g.VerifyTip(s.Tip)
	if errors.Is(err, codec.ErrNewer) {
		return nil, fault.Input(err)
	}
	if err != nil {
		return nil, err
	}
	transcript := &transcriptPeer{rest: c.Openings}
	v := newVerifier(g, head, []Peer{transcript})
	v.proofs = options.Proofs
	if err := v.checkClock(now); err != nil {
		return nil, err
	}
	a, err := v.establish(ctx, s, random)
	if err != nil {
		return nil, err
	}

	// From here on the options say what is checked, which the certificate has a say in.
	options.From = Bound{}
	options.Quick = options.Quick && v.format.canSkipSamples(s, a)
	if options.Quick {
		options.Samples = 0
	} else {
		if err := a.checkSamples(s.Samples, options.Samples, size); err != nil {
			return nil, err
		}
		options.Samples = s.Samples
	}
	if err := v.probe(ctx, a, options, random); err != nil {
		return nil, err
	}
	skippedSamples := options.Quick && s.Samples > 0
	if len(transcript.rest) > 0 && !skippedSamples {
		return nil, ledger.RuleEncoding.Errorf("the certificate holds openings that were not asked for")
	}
	return v.judgeCertificate(c, a, options)
}

// checkSamples holds a certificate of size bytes to the samples required.
func (a *account) checkSamples(samples, required uint32, size int) error {
	if samples == 0 {
		return ledger.RuleSamples.Errorf("%w; ask for a sampled one, or pass --quick to rely on the time nodes", ErrNoSamples)
	}
	if samples < required {
		return ledger.RuleSamples.Errorf("the certificate has %d samples per deal, and %d are required", samples, required)
	}
	// Drawing takes time, so a short file must not be able to ask for a long draw.
	var proofs uint64
	for _, h := range a.deals {
		proofs += min(uint64(samples), h.proven.count())
		if proofs > uint64(size)/por.ProofSize {
			return ledger.RuleSamples.Errorf("the certificate is too short to hold its samples")
		}
	}
	return nil
}

// judgeCertificate checks the certificate's further headers, and makes the report.
func (v *verifier) judgeCertificate(c *certificate, a *account, options Options) (*Report, error) {
	for _, openings := range c.Headers {
		var query ledger.Query
		for _, slot := range openings.Slots {
			query.Wants = append(query.Wants, ledger.Want{Slot: slot.Header.Number})
		}
		if err := v.check(query, openings, plan{}); err != nil {
			return nil, err
		}
	}
	unopened, err := v.checkHandovers(a.span.From)
	if err != nil {
		return nil, err
	}
	covering := a.cover(options.Roots)
	found, err := v.surveyGaps(a, covering)
	if err != nil {
		return nil, err
	}

	j := judge{verifier: v, account: a, options: options, covering: covering, survey: found}
	report := j.report(&c.Subject.Receipt, certificateBits)
	for _, slot := range unopened.slots() {
		report.fail("the certificate does not show that the slots before the handover in slot %d "+
			"are the ones handed over; ask for a new one", slot)
	}
	return report, nil
}

// A transcriptPeer answers queries from a certificate's openings, in order. It is asked for nothing else.
type transcriptPeer struct {
	Peer
	rest []ledger.Openings
}

func (t *transcriptPeer) Open(context.Context, ledger.Query) (ledger.Openings, error) {
	if len(t.rest) == 0 {
		return ledger.Openings{}, ledger.RuleSamples.Errorf("the certificate leaves samples unopened")
	}
	next := t.rest[0]
	t.rest = t.rest[1:]
	return next, nil
}
