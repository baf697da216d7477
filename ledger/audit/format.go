package audit

import (
	"context"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A format holds the steps that differ between the ledger's formats. Each verifier has one, for its head.
type format interface {
	auditSteps
	lookupSteps
}

// formatOf is the one place that chooses by the ledger's format.
func formatOf(v *verifier) format {
	if v.head.Tallied() {
		return format2{v}
	}
	return format1{v}
}

// auditSteps are the steps of Run and Verify, in the order in which they come.
type auditSteps interface {
	// liveReader returns how a live audit reads an account, or an error if the format has no live audit.
	liveReader() (accountReader, error)
	// certifiedAccount returns the account that a certificate asserts. It is confirmed if it has an audited slot.
	certifiedAccount(ctx context.Context, s *subject, random tree.Hash) (*account, error)
	// canSkipSamples reports whether a quick verifier may leave a certificate's samples unchecked.
	canSkipSamples(s *subject, a *account) bool
	// checkSigned makes sure that a confirmed account follows from what the volume's owner signed.
	checkSigned(ctx context.Context, a *account) error
	// alwaysSampled returns the proven slots in which a deal is opened whatever is drawn.
	alwaysSampled(h *history) []uint64
	// openSamples carries out a plan of sampled slots.
	openSamples(ctx context.Context, a *account, samples plan) error
}

// An accountReader returns the confirmed account of a volume over a span, from whichever peer can give it.
type accountReader func(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin, span ledger.Span) (*account, error)

// lookupSteps are the steps of a Reader.
type lookupSteps interface {
	// volume returns a volume's present state.
	volume(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) (*Volume, error)
	// volumeWithPast also makes sure, as far as the format allows, that no ended deal is left out.
	volumeWithPast(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) (*Volume, error)
	// confirmClaim carries out the plan that ties a peer's claim to the ledger.
	confirmClaim(ctx context.Context, peer Peer, p plan) error
	// volumeState returns what the head commits to of a volume, or the zero state if it commits to nothing.
	volumeState(ctx context.Context, id ledger.VolumeID) (ledger.VolumeState, error)
	// anchor returns the results of Reader.Anchor.
	anchor(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) (anchor, error)
}
