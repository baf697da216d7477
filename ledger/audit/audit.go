// Package audit is the light client's verifier: it checks a volume's storage
// over any number of slots from a small sample.
//
// It trusts only the genesis and the receipt. Evidence comes through the Peer
// interface and the time as an argument, so the package needs no network,
// database or clock, and builds for WebAssembly.
package audit

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/tree"
)

// A Peer serves evidence. Nothing that it returns is trusted.
type Peer interface {
	Tip(ctx context.Context) (ledger.Tip, error)
	Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error)
	Open(ctx context.Context, query ledger.Query) (ledger.Openings, error)
}

// DefaultSamples is the number of slots opened per deal.
const DefaultSamples = 150

// AllSlots is the Options.Samples that opens every slot.
const AllSlots = math.MaxUint32

// The bound in a report fails with probability 2^-bits. Whoever makes a
// certificate can try again and again, so a certificate is held to far more.
var liveBits = math.Log2(100)

const certificateBits = 50

// A Bound is one end of the range to audit: a slot, a time, or (the zero
// value) from the volume's start, or up to the present.
type Bound struct {
	slot *uint64
	time time.Time
}

// AtSlot bounds a range at a slot, which it includes.
func AtSlot(slot uint64) Bound { return Bound{slot: &slot} }

// AtTime bounds a range to the slots sealed from, or up to, a time.
func AtTime(t time.Time) Bound { return Bound{time: t} }

// Options says what to check and what passes.
type Options struct {
	From, To Bound
	// Samples is the number of slots to open per deal. A certificate must have at least as many.
	Samples         uint32
	MinAvailability float64
	MinCoverage     float64
	// MinBound holds each current deal's lower bound to a threshold too. The
	// other thresholds judge the claim, which a certificate's maker can flatter up to the bound.
	MinBound float64
	// MaxGap is the longest gap that passes. Zero stands for DefaultGapSlots.
	MaxGap time.Duration
	// Roots, if set, says what a version needs where its manifest pointer does not.
	Roots RootReader
	// Seen is the newest head that the auditor has verified before, if any.
	Seen ledger.Commitment
	// Key verifies the answers of a delegated volume, which cannot be audited without it.
	Key dpos.Verifier
	// Certify makes Run gather a certificate too.
	Certify bool
	// Random seeds the samples. Leave it zero unless a test must be repeatable.
	Random tree.Hash
	// Quick checks the head and the tallies, and opens no sample. It is exact if most time nodes are honest.
	// Without it, Verify accepts no quick certificate.
	Quick bool
	// Proofs, if set, stands in for ledger.VerifyProofs. The report is then only as sound as it is.
	Proofs ProofChecker
}

// A ProofChecker verifies proofs elsewhere, as a browser does in its workers. It returns one result for each statement.
type ProofChecker interface {
	VerifyProofs(statements []ledger.Statement) []error
}

// DefaultOptions audits a volume from its start up to the present.
func DefaultOptions() Options {
	return Options{Samples: DefaultSamples, MinAvailability: 0.95, MinCoverage: 0.9}
}

func (o Options) check(g *ledger.Genesis, receipt *ledger.Receipt) error {
	if err := g.CheckNetwork(receipt.Network); err != nil {
		return fault.Input(err)
	}
	if o.Samples == 0 && !o.Quick || !isShare(o.MinAvailability) || !isShare(o.MinCoverage) || !isShare(o.MinBound) {
		return fault.Inputf("an audit needs at least one sample, and thresholds between 0 and 1")
	}
	if o.Quick && o.MinBound > 0 {
		return fault.Inputf("a quick audit opens no samples, so it has no lower bound to hold to a threshold")
	}
	if o.MaxGap < 0 {
		return fault.Inputf("the longest gap allowed cannot be negative")
	}
	if receipt.Bare() {
		return nil
	}
	return receipt.Check()
}

func isShare(x float64) bool { return x >= 0 && x <= 1 }

// ErrUnopened reports samples on which every peer kept silent. The audit has
// not passed. If that recurs, the ledger may hold what cannot be opened.
var ErrUnopened = errors.New("every sample drawn must be opened, and these were not")

// ErrNeedsUpgrade reports a live audit of a ledger that still has format 1. It comes as a fault.ErrInput.
// A Reader still looks volumes up on such a ledger, and Verify still checks its certificates.
var ErrNeedsUpgrade = errors.New("an audit needs a ledger of format 2 or later")

// ErrNotQuick reports a ledger or a volume that only a sampled audit can check.
var ErrNotQuick = errors.New("a quick audit is not possible")

// ErrNoSamples reports a quick certificate, given to a verifier that asked for samples.
var ErrNoSamples = errors.New("the certificate is a quick one, with no samples")

// A TooEarlyError reports a volume, or an auditor's key, that has no sealed slot in force yet.
type TooEarlyError struct{ Due time.Time }

func (e *TooEarlyError) Error() string {
	return fmt.Sprintf("there is no slot to audit yet; the first is due at %s, so audit it then", units.Date(e.Due))
}

// Run audits a volume with fresh randomness. An error that wraps a
// ledger.Rule means invalid evidence; a volume that was stored badly gets a
// report that fails.
func Run(ctx context.Context, g *ledger.Genesis, receipt *ledger.Receipt, peers []Peer, now time.Time, options Options) (*Report, error) {
	if err := options.check(g, receipt); err != nil {
		return nil, err
	}
	v, err := connect(ctx, g, peers, now, receipt.Head, options.Seen)
	if err != nil {
		return nil, err
	}
	return v.run(ctx, receipt, now, options)
}

func (v *verifier) run(ctx context.Context, receipt *ledger.Receipt, now time.Time, options Options) (*Report, error) {
	v.proofs = options.Proofs
	if err := v.checkClock(now); err != nil {
		return nil, err
	}
	if options.Quick {
		if options.Samples = 0; !v.head.Tallied() {
			return nil, fault.Inputf("%w: the ledger keeps no tallies until its admin runs `stornad admin upgrade`; audit without --quick", ErrNotQuick)
		}
	}
	span, err := v.resolve(ctx, options.From, options.To)
	if err != nil {
		return nil, err
	}
	random := options.Random
	if random == (tree.Hash{}) {
		rand.Read(random[:])
	}
	// A false claim is dropped here, before the samples are drawn. They are drawn once.
	attempts := digest.NewStream("audit-attempts", random[:])
	ask := func(peer Peer) (*account, error) {
		if v.head.Tallied() {
			return v.summary(ctx, peer, receipt.Volume, receipt.Deals, span)
		}
		return v.undisputed(ctx, peer, func() (*account, error) {
			return v.account(ctx, peer, receipt.Volume, receipt.Deals, span, attempts.Next())
		})
	}
	account, err := fromAny(ctx, v, ask)
	if err != nil {
		return nil, err
	}
	if err := v.checkKeyInForce(account, options); err != nil {
		return nil, err
	}
	// A receipt for a volume that was stored anew under an old name starts there, unless asked for more.
	// That of a revived one pins a deal from before the gap. One with an auditor's key starts where that key does.
	if start := max(account.startOf(receipt), account.keyStart(options.Key)); options.From == (Bound{}) && start > account.span.From {
		span.From = start
		if account, err = fromAny(ctx, v, ask); err != nil {
			return nil, err
		}
	}
	// Nor has such a volume anything to audit in the slot that admits it.
	if newest := account.newest(); options.From == (Bound{}) && options.To == (Bound{}) && receipt.Head.Size == v.head.Size &&
		newest != nil && newest.Admitted+1 == v.head.Size && account.span.To < newest.Admitted {
		return nil, &TooEarlyError{Due: v.head.Time.Add(v.genesis.Period())}
	}
	if err := v.checkAuditable(account); err != nil {
		return nil, err
	}
	if err := v.probe(ctx, account, options, random); err != nil {
		return nil, err
	}
	j := judge{verifier: v, account: account, options: options, covering: account.cover(options.Roots)}
	if j.survey, err = v.findGaps(ctx, account, j.covering, options.maxGap(v.genesis)); err != nil {
		return nil, err
	}
	report := j.report(receipt, liveBits)
	j.judgePresent(report, now)
	if options.Certify {
		report.Certificate, err = v.certify(ctx, receipt, account, options)
	}
	return report, err
}

// probe takes a confirmed account as far as the options ask.
func (v *verifier) probe(ctx context.Context, a *account, options Options, random tree.Hash) error {
	if options.Quick {
		if len(a.blind(nil)) > 0 {
			return fault.Inputf("%w: the volume is delegated, so the ledger tallies answers that it could not verify; audit without --quick", ErrNotQuick)
		}
		return nil
	}
	if err := v.useKey(a, options.Key); err != nil {
		return err
	}
	if v.head.Tallied() {
		if err := v.vouch(ctx, a.request.Volume, &a.state, auditReplayRanges, a.pins...); err != nil {
			return err
		}
	}
	err := v.sample(ctx, a, options.Samples, random)
	if err != nil && !errors.As(err, new(ledger.Rule)) {
		return fmt.Errorf("%w: %w", ErrUnopened, err)
	}
	return err
}

func (v *verifier) checkClock(now time.Time) error {
	if v.head.Time.After(now.Add(v.genesis.Patience())) {
		return ledger.RulePace.Errorf("the newest slot is dated %s, which is %s ahead of this machine's clock",
			units.Date(v.head.Time), units.Duration(v.head.Time.Sub(now)))
	}
	return nil
}

func (v *verifier) checkAuditable(a *account) error {
	switch {
	case a.span.Len() > 0:
		return nil
	case len(a.deals) == 0:
		return errors.New("the ledger has not admitted this volume")
	case a.life.From >= v.head.Size, a.request.Span.To+1 == v.head.Size && len(a.inForce(v.head.Size)) > 0 && len(a.inForce(v.head.Size-1)) == 0:
		return &TooEarlyError{Due: v.head.Time.Add(v.genesis.Period())}
	case a.request.Span.To < a.life.From && a.request.Span.From <= a.request.Span.To:
		return fault.Inputf("the range asked for ends before slot %d, the volume's first", a.life.From)
	}
	return fault.Inputf("the range asked for holds none of the volume's slots, the last of which is %d", min(a.life.To, v.head.Size-1))
}

// resolve turns bounds into a span of sealed slots, which may be empty.
func (v *verifier) resolve(ctx context.Context, from, to Bound) (span ledger.Span, err error) {
	if v.head.Size == 0 {
		return ledger.Span{From: 1}, nil
	}
	span.To = v.head.Size - 1
	if from.slot != nil {
		span.From = *from.slot
	} else if !from.time.IsZero() {
		if span.From, err = v.sealedBefore(ctx, from.time); err != nil {
			return span, err
		}
	}
	if to.slot != nil {
		span.To = min(span.To, *to.slot)
	} else if !to.time.IsZero() {
		count, err := v.sealedBefore(ctx, to.time.Add(time.Millisecond))
		if err != nil || count == 0 {
			return ledger.Span{From: 1}, err
		}
		span.To = count - 1
	}
	return span, nil
}

// sealedBefore counts the slots sealed before t, by bisection.
func (v *verifier) sealedBefore(ctx context.Context, t time.Time) (uint64, error) {
	low, high := uint64(0), v.head.Size
	for low < high {
		middle := low + (high-low)/2
		if err := v.openAll(ctx, plan{middle: {}}); err != nil {
			return 0, err
		}
		if v.slots[middle].header.Time().Before(t) {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low, nil
}
