package audit

import (
	"context"
	"math"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// format2 reads a ledger whose head commits to every deal's tallies and every volume's state, so one peer will do.
// An audit's account comes from a summary (summary.go). A lookup needs whole revisions, and takes a claim (claim.go).
type format2 struct{ v *verifier }

func (f format2) liveReader() (accountReader, error) {
	return f.v.summaryFromAny, nil
}

func (f format2) certifiedAccount(ctx context.Context, s *subject, _ tree.Hash) (*account, error) {
	if len(s.Claim) > 0 {
		return nil, ledger.RuleEncoding.Errorf("the certificate makes a claim of its own under a tallied head")
	}
	return f.v.summaryFromAny(ctx, s.Receipt.Volume, s.Receipt.Deals, s.Span)
}

// canSkipSamples keeps the samples of a delegated volume, whose tallies count answers that nobody verified.
func (format2) canSkipSamples(s *subject, a *account) bool {
	return s.Samples == 0 || !a.delegated()
}

func (f format2) checkSigned(ctx context.Context, a *account) error {
	return f.v.vouch(ctx, a.request.Volume, &a.state, auditReplayRanges, a.pins...)
}

// alwaysSampled returns the ends of the deal's audited span, since a summary is confirmed with no proof.
func (format2) alwaysSampled(h *history) []uint64 {
	var ends []uint64
	for _, slot := range []uint64{h.span.From, h.span.To} {
		if h.proven.contains(slot) {
			ends = append(ends, slot)
		}
	}
	return ends
}

func (f format2) openSamples(ctx context.Context, a *account, samples plan) error {
	// The deals that missed a sampled slot are opened too. An outage could otherwise hide a revision, or be made up.
	for slot := range samples {
		for _, h := range a.deals {
			if h.missed.contains(slot) {
				samples.entry(slot, h)
			}
		}
	}
	if err := f.v.showRevisions(ctx, a, samples, maxHistoryRanges); err != nil {
		return err
	}
	return f.v.openAll(ctx, samples)
}

func (f format2) volume(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) (*Volume, error) {
	state, err := f.v.state(ctx, id)
	if err != nil {
		return nil, err
	}
	return f.firstClaim(ctx, id, pins, func(a *account) error {
		if a.state.Version != state.Version {
			return ledger.RuleClaim.Errorf("the claim ends with version %d of a volume whose newest is %d",
				a.state.Version, state.Version)
		}
		return nil
	})
}

func (f format2) volumeWithPast(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) (*Volume, error) {
	whole, err := f.v.summaryFromAny(ctx, id, nil, noSlots)
	if err != nil {
		return nil, err
	}
	return f.firstClaim(ctx, id, pins, func(a *account) error {
		// Each deal shown is on the ledger as shown, and none repeats, so their number settles it.
		if len(a.deals) != len(whole.deals) {
			return ledger.RuleClaim.Errorf("the claim shows %d of the volume's %d deals", len(a.deals), len(whole.deals))
		}
		return nil
	})
}

// firstClaim returns the volume as the first claim that passes check shows it.
func (f format2) firstClaim(
	ctx context.Context, id ledger.VolumeID, pins []ledger.Pin, check func(*account) error,
) (*Volume, error) {
	return fromAny(ctx, f.v, func(peer Peer) (*Volume, error) {
		a, err := f.v.lastSlotClaim(ctx, peer, id, pins)
		if err != nil {
			return nil, err
		}
		if err := check(a); err != nil {
			return nil, err
		}
		return a.volume(), nil
	})
}

// confirmClaim rests on the time nodes for the proofs, as a quick audit does.
func (f format2) confirmClaim(ctx context.Context, peer Peer, p plan) error {
	p.trustProofs()
	return f.v.openFrom(ctx, peer, p)
}

func (f format2) volumeState(ctx context.Context, id ledger.VolumeID) (ledger.VolumeState, error) {
	return f.v.state(ctx, id)
}

func (f format2) anchor(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) (anchor, error) {
	state, err := f.v.state(ctx, id)
	if err == nil {
		// A limit on the replay would lock the owner out.
		err = f.v.vouch(ctx, id, &state, math.MaxInt, pins...)
	}
	return anchor{version: state.Version, digest: state.Digest()}, err
}
