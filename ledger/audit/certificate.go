package audit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

func (s *subject) random() tree.Hash { return digest.Sum("certificate", codec.Encode(s)) }

// establish is the part of the audit, before the samples, that both makes and checks a certificate.
func (v *verifier) establish(ctx context.Context, s *subject, random tree.Hash) (a *account, err error) {
	if s.Span.To >= v.head.Size {
		return nil, ledger.RuleClaim.Errorf("the range ends after the head")
	}
	if err := v.mustExtend(ctx, s.Receipt.Head); err != nil {
		return nil, err
	}
	switch {
	case !v.head.Tallied():
		if a, err = readClaim(v.genesis, ledger.ClaimRequest{Volume: s.Receipt.Volume, Size: v.head.Size, Span: s.Span}, s.Claim, s.Receipt.Deals); err == nil && a.span.Len() > 0 {
			err = v.confirm(a, random, func(p plan) error { return v.openAll(ctx, p) })
		}
	case len(s.Claim) > 0:
		err = ledger.RuleEncoding.Errorf("the certificate makes a claim of its own under a tallied head")
	default:
		a, err = fromAny(ctx, v, func(peer Peer) (*account, error) {
			return v.summary(ctx, peer, s.Receipt.Volume, s.Receipt.Deals, s.Span)
		})
	}
	if err == nil && a.span.Len() == 0 {
		err = ledger.RuleClaim.Errorf("the certificate covers no slot")
	}
	return a, err
}

func (v *verifier) certify(ctx context.Context, receipt *ledger.Receipt, a *account, options Options) ([]byte, error) {
	s := subject{Receipt: *receipt, Tip: v.head.Tip, Span: a.request.Span, Samples: options.Samples, Claim: a.claim}
	c, err := newVerifier(v.genesis, v.head, v.peers).gather(ctx, s, s.random(), options)
	if err != nil {
		return nil, fmt.Errorf("gather the certificate: %w", err)
	}
	return c.encode()
}

func (v *verifier) gather(ctx context.Context, s subject, random tree.Hash, options Options) (c datedCertificate, err error) {
	var a *account
	findGaps := func() error {
		_, err := v.findGaps(ctx, a, a.cover(options.Roots), options.maxGap(v.genesis))
		return err
	}
	c.Subject, v.recording, v.proofs = s, true, options.Proofs
	for _, part := range []struct {
		transcript *[]ledger.Openings
		open       func() error
	}{
		{&c.Openings, func() (err error) { a, err = v.establish(ctx, &s, random); return err }},
		// A verifier that skips the samples must find the gaps placed too.
		{&c.Headers, func() error {
			if !v.head.Tallied() {
				return nil
			}
			return cmp.Or(v.openHandovers(ctx, a.span.From), findGaps())
		}},
		{&c.Openings, func() error { return v.probe(ctx, a, options, random) }},
		{&c.Headers, func() error { return cmp.Or(v.openHandovers(ctx, a.span.From), findGaps()) }},
	} {
		if err := part.open(); err != nil {
			return c, err
		}
		*part.transcript, v.transcript = append(*part.transcript, v.transcript...), nil
	}
	return c, nil
}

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

func (c *datedCertificate) verify(g *ledger.Genesis, size int, random tree.Hash, now time.Time, options Options) (*Report, error) {
	s := &c.Subject
	if err := options.check(g, &s.Receipt); err != nil {
		return nil, err
	}
	head, err := g.VerifyTip(s.Tip)
	if errors.Is(err, codec.ErrNewer) {
		err = fault.Input(err)
	}
	if err != nil {
		return nil, err
	}
	replay := &replay{rest: c.Openings}
	v := newVerifier(g, head, []Peer{replay})
	v.proofs = options.Proofs
	if err := v.checkClock(now); err != nil {
		return nil, err
	}
	a, err := v.establish(context.Background(), s, random)
	if err != nil {
		return nil, err
	}
	options.Quick = options.Quick && head.Tallied() && (s.Samples == 0 || len(a.blind(nil)) == 0)
	if !options.Quick {
		if err := a.checkSamples(s.Samples, options.Samples, size); err != nil {
			return nil, err
		}
	}
	options.Samples, options.From = s.Samples, Bound{}
	if err := v.probe(context.Background(), a, options, random); err != nil {
		return nil, err
	}
	if len(replay.rest) > 0 && (!options.Quick || s.Samples == 0) {
		return nil, ledger.RuleEncoding.Errorf("the certificate holds openings that were not asked for")
	}
	if options.Quick {
		options.Samples = 0
	}
	return v.judgeCertificate(c, a, options)
}

// checkSamples holds a certificate of size bytes to the samples required.
func (a *account) checkSamples(samples, required uint32, size int) error {
	switch {
	case samples == 0:
		return ledger.RuleSamples.Errorf("%w; ask for a sampled one, or pass --quick to rely on the time nodes", ErrNoSamples)
	case samples < required:
		return ledger.RuleSamples.Errorf("the certificate has %d samples per deal, and %d are required", samples, required)
	}
	// Drawing takes time, so a short file must not be able to ask for a long draw.
	var proofs uint64
	for _, h := range a.deals {
		if proofs += min(uint64(samples), h.proven.count()); proofs > uint64(size)/por.ProofSize {
			return ledger.RuleSamples.Errorf("the certificate is too short to hold its samples")
		}
	}
	return nil
}

func (v *verifier) judgeCertificate(c *datedCertificate, a *account, options Options) (*Report, error) {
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
	j := judge{verifier: v, account: a, options: options, covering: a.cover(options.Roots)}
	if j.survey, err = v.survey(a, j.covering); err != nil {
		return nil, err
	}
	report := j.report(&c.Subject.Receipt, certificateBits)
	for _, slot := range slices.Sorted(maps.Keys(unopened)) {
		report.fail("the certificate does not show that the slots before the handover in slot %d are the ones handed over; ask for a new one", slot)
	}
	return report, nil
}

// A replay answers queries from a transcript. A certificate is asked for nothing else.
type replay struct {
	Peer
	rest []ledger.Openings
}

func (r *replay) Open(context.Context, ledger.Query) (next ledger.Openings, err error) {
	if len(r.rest) == 0 {
		return next, ledger.RuleSamples.Errorf("the certificate leaves samples unopened")
	}
	next, r.rest = r.rest[0], r.rest[1:]
	return next, nil
}
