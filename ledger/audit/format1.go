package audit

import (
	"context"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// format1 reads a ledger that was never upgraded, and checks the certificates that were made of one.
// Its head commits to no tallies and no volumes, so an account comes from a claim: see claim.go.
type format1 struct{ v *verifier }

func (format1) liveReader() (accountReader, error) {
	return nil, fault.Inputf("%w, and this one has format 1; have its admin run `stornad admin upgrade`", ErrNeedsUpgrade)
}

func (f format1) certifiedAccount(ctx context.Context, s *subject, random tree.Hash) (*account, error) {
	request := ledger.ClaimRequest{Volume: s.Receipt.Volume, Size: f.v.head.Size, Span: s.Span}
	a, err := readClaim(f.v.genesis, request, s.Claim, s.Receipt.Deals)
	if err != nil {
		return nil, err
	}
	if a.span.Len() == 0 {
		return a, nil
	}
	if err := f.v.openAll(ctx, f.v.claimPlan(a, random)); err != nil {
		return nil, err
	}
	return a, f.v.confirm(a)
}

// canSkipSamples is false, since the certificate's maker could claim anything.
func (format1) canSkipSamples(*subject, *account) bool { return false }

// checkSigned has nothing to do, since a claim consists of signed revisions.
func (format1) checkSigned(context.Context, *account) error { return nil }

// alwaysSampled adds nothing, since the claim's plan verified each deal's first and last proof.
func (format1) alwaysSampled(*history) []uint64 { return nil }

func (f format1) openSamples(ctx context.Context, _ *account, samples plan) error {
	return f.v.openAll(ctx, samples)
}

func (f format1) volume(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) (*Volume, error) {
	return f.fullestClaim(ctx, id, pins, func(best *Volume) bool { return len(best.Deals) > 0 })
}

func (f format1) volumeWithPast(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) (*Volume, error) {
	// Any claim may hide an ended deal, so every peer is heard.
	return f.fullestClaim(ctx, id, pins, func(*Volume) bool { return false })
}

func (f format1) confirmClaim(ctx context.Context, peer Peer, p plan) error {
	return f.v.openFrom(ctx, peer, p)
}

func (format1) volumeState(context.Context, ledger.VolumeID) (ledger.VolumeState, error) {
	return ledger.VolumeState{}, nil
}

func (format1) anchor(context.Context, ledger.VolumeID, []ledger.Pin) (anchor, error) {
	return anchor{}, nil
}

const (
	// claimsCompared is how many peers are asked what format 1 cannot prove of a
	// volume in force: that it was not revised in the very last slot.
	claimsCompared = 3
	// claimWait is the least time that each further peer gets for its claim.
	claimWait = 10 * time.Second
)

// fullestClaim returns the fullest of several peers' claims: a peer can hide a revision, but not invent one.
//
// nearlySettled reports whether only the last slot's update could hide behind a claim. From then on a few
// prompt peers will do. Until then the claim may hide the whole volume, so every peer is heard out.
func (f format1) fullestClaim(
	ctx context.Context, id ledger.VolumeID, pins []ledger.Pin, nearlySettled func(*Volume) bool,
) (*Volume, error) {
	var (
		best     *Volume
		failures []error
		wait     time.Duration
		heard    int
	)
	lastSlotAdmittedNothing := f.v.head.Tip.Last.Records.Size == 0
	for _, peer := range f.v.peers {
		hurried := best != nil && nearlySettled(best)
		late, isLate := peer.(latePeer)
		if hurried && isLate {
			continue
		}
		asking, cancel := ctx, func() {}
		switch {
		case hurried:
			asking, cancel = context.WithTimeout(ctx, wait)
		case isLate && best != nil:
			asking, cancel = late.unlessGone(ctx, wait)
		}
		began := time.Now()
		a, err := f.v.lastSlotClaim(asking, peer, id, pins)
		cancel()
		if err != nil {
			failures = append(failures, err)
			continue
		}

		heard++
		wait = max(wait, claimWait+4*time.Since(began))
		volume := a.volume()
		if best == nil || showsMore(volume, best) {
			best = volume
		}
		if nearlySettled(best) && (heard >= claimsCompared || lastSlotAdmittedNothing) {
			return best, nil
		}
	}
	if best == nil {
		return nil, worst(failures)
	}
	return best, ctx.Err()
}

// showsMore reports whether a has a newer version than b, or the same one and more ended deals.
func showsMore(a, b *Volume) bool {
	if a.Version() != b.Version() {
		return a.Version() > b.Version()
	}
	return len(a.Ended) > len(b.Ended)
}
