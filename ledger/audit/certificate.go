package audit

import (
	"context"
	"fmt"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A certificate is the transcript of an audit whose samples were derived from its subject.
type certificate struct {
	_        struct{} `cbor:",toarray"`
	Subject  subject
	Openings []ledger.Openings
	// Headers are of its maker's choice, to place gaps and to show handovers.
	// Leaving one out hides neither a gap that is too long nor a rewritten past.
	Headers []ledger.Openings
}

// A subject is all that a certificate asserts. Its hash seeds the samples, so
// no part can be chosen after they are known.
type subject struct {
	_       struct{} `cbor:",toarray"`
	Receipt ledger.Receipt
	Tip     ledger.Tip
	Span    ledger.Span
	Samples uint32       // 0 in a quick certificate
	Claim   ledger.Claim // only if the tip has format 1
}

func (s *subject) random() tree.Hash { return digest.Sum("certificate", codec.Encode(s)) }

// certify repeats a live audit with derived samples, and returns its transcript as a file.
func (v *verifier) certify(ctx context.Context, receipt *ledger.Receipt, a *account, options Options) ([]byte, error) {
	s := subject{Receipt: *receipt, Tip: v.head.Tip, Span: a.request.Span, Samples: options.Samples}
	// Whoever checks it starts with nothing opened, so its maker must too.
	maker := newVerifier(v.genesis, v.head, v.peers)
	c, err := maker.gather(ctx, s, s.random(), options)
	if err != nil {
		return nil, fmt.Errorf("gather the certificate: %w", err)
	}
	return c.encode()
}

// gather takes the steps that certificate.verify will take, and records the replies.
func (v *verifier) gather(ctx context.Context, s subject, random tree.Hash, options Options) (certificate, error) {
	v.recording = true
	v.proofs = options.Proofs
	c := certificate{Subject: s}

	a, err := v.establish(ctx, &s, random)
	if err != nil {
		return c, err
	}
	c.Openings = v.takeTranscript()

	// A verifier that skips the samples must find the gaps placed too.
	if err := v.openFurtherHeaders(ctx, a, options); err != nil {
		return c, err
	}
	c.Headers = v.takeTranscript()

	if err := v.probe(ctx, a, options, random); err != nil {
		return c, err
	}
	c.Openings = append(c.Openings, v.takeTranscript()...)

	// The samples may have come upon more stalls.
	if err := v.openFurtherHeaders(ctx, a, options); err != nil {
		return c, err
	}
	c.Headers = append(c.Headers, v.takeTranscript()...)
	return c, nil
}

// establish returns a subject's confirmed account. It is the first step both in making and in checking a certificate.
func (v *verifier) establish(ctx context.Context, s *subject, random tree.Hash) (*account, error) {
	if s.Span.To >= v.head.Size {
		return nil, ledger.RuleClaim.Errorf("the range ends after the head")
	}
	if err := v.mustExtend(ctx, s.Receipt.Head); err != nil {
		return nil, err
	}
	a, err := v.format.certifiedAccount(ctx, s, random)
	if err != nil {
		return nil, err
	}
	if a.span.Len() == 0 {
		return nil, ledger.RuleClaim.Errorf("the certificate covers no slot")
	}
	return a, nil
}

// openFurtherHeaders opens the headers that show the range's handovers and place its gaps.
func (v *verifier) openFurtherHeaders(ctx context.Context, a *account, options Options) error {
	if err := v.openHandovers(ctx, a.span.From); err != nil {
		return err
	}
	_, err := v.findGaps(ctx, a, a.cover(options.Roots), options.maxGap(v.genesis))
	return err
}
