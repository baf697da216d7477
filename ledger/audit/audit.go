package audit

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// The bound in a live audit's report fails with probability 2^-liveBits.
var liveBits = math.Log2(100)

// Run audits a volume with fresh randomness. An error that wraps a
// ledger.Rule means invalid evidence; a volume that was stored badly gets a
// report that fails. A ledger of format 1 gets ErrNeedsUpgrade.
func Run(
	ctx context.Context, g *ledger.Genesis, receipt *ledger.Receipt, peers []Peer, now time.Time, options Options,
) (*Report, error) {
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
	if options.Quick {
		options.Samples = 0
	}
	if options.Random == (tree.Hash{}) {
		rand.Read(options.Random[:])
	}
	if err := v.checkClock(now); err != nil {
		return nil, err
	}

	// A false account is dropped here, before the samples are drawn. They are drawn once.
	a, err := v.auditedAccount(ctx, receipt, options)
	if err != nil {
		return nil, err
	}
	if err := v.probe(ctx, a, options, options.Random); err != nil {
		return nil, err
	}
	covering := a.cover(options.Roots)
	found, err := v.findGaps(ctx, a, covering, options.maxGap(v.genesis))
	if err != nil {
		return nil, err
	}

	j := judge{verifier: v, account: a, options: options, covering: covering, survey: found}
	report := j.report(receipt, liveBits)
	j.judgePresent(report, now)
	if options.Certify {
		report.Certificate, err = v.certify(ctx, receipt, a, options)
	}
	return report, err
}

func (v *verifier) checkClock(now time.Time) error {
	if v.head.Time.After(now.Add(v.genesis.Patience())) {
		return ledger.RulePace.Errorf("the newest slot is dated %s, which is %s ahead of this machine's clock",
			units.Date(v.head.Time), units.Duration(v.head.Time.Sub(now)))
	}
	return nil
}

// auditedAccount returns the volume's account over the range that the options ask for. It has at least one slot.
func (v *verifier) auditedAccount(ctx context.Context, receipt *ledger.Receipt, options Options) (*account, error) {
	read, err := v.format.liveReader()
	if err != nil {
		return nil, err
	}
	span, err := v.resolve(ctx, options.From, options.To)
	if err != nil {
		return nil, err
	}
	a, err := read(ctx, receipt.Volume, receipt.Deals, span)
	if err != nil {
		return nil, err
	}
	if err := v.checkKeyInForce(a, options); err != nil {
		return nil, err
	}

	// A receipt for a volume that was stored anew under an old name starts there, unless asked for more.
	// That of a revived one pins a deal from before the gap. One with an auditor's key starts where that key does.
	start := max(a.startOf(receipt), a.keyStart(options.Key))
	if !options.From.isSet() && start > a.span.From {
		span.From = start
		a, err = read(ctx, receipt.Volume, receipt.Deals, span)
		if err != nil {
			return nil, err
		}
	}
	if !options.From.isSet() && !options.To.isSet() && v.justStoredAnew(a, receipt) {
		return nil, v.tooEarly()
	}
	if err := v.checkAuditable(a); err != nil {
		return nil, err
	}
	return a, nil
}

// justStoredAnew reports whether the receipt is for a volume that the last slot admitted, after a time with no deal.
func (v *verifier) justStoredAnew(a *account, receipt *ledger.Receipt) bool {
	newest := a.newest()
	if newest == nil || receipt.Head.Size != v.head.Size {
		return false
	}
	return newest.Admitted+1 == v.head.Size && a.span.To < newest.Admitted
}

// checkAuditable says why an account has no audited slot, if it has none.
func (v *verifier) checkAuditable(a *account) error {
	asked := a.request.Span
	switch {
	case a.span.Len() > 0:
		return nil
	case len(a.deals) == 0:
		return errors.New("the ledger has not admitted this volume")
	case v.startsInOpenSlot(a):
		return v.tooEarly()
	case asked.To < a.life.From && asked.From <= asked.To:
		return fault.Inputf("the range asked for ends before slot %d, the volume's first", a.life.From)
	}
	last := min(a.life.To, v.head.Size-1)
	return fault.Inputf("the range asked for holds none of the volume's slots, the last of which is %d", last)
}

// startsInOpenSlot reports whether the volume begins in the open slot, or begins anew there as the range ends.
func (v *verifier) startsInOpenSlot(a *account) bool {
	open := v.head.Size
	if a.life.From >= open {
		return true
	}
	return a.request.Span.To+1 == open && len(a.inForce(open)) > 0 && len(a.inForce(open-1)) == 0
}

// probe checks a confirmed account's history and samples, unless the options ask for a quick audit.
func (v *verifier) probe(ctx context.Context, a *account, options Options, random tree.Hash) error {
	if options.Quick {
		if a.delegated() {
			return fault.Inputf("%w: the volume is delegated, so the ledger tallies answers that it could not verify; "+
				"audit without --quick", ErrNotQuick)
		}
		return nil
	}
	if err := v.useKey(a, options.Key); err != nil {
		return err
	}
	if err := v.format.checkSigned(ctx, a); err != nil {
		return err
	}
	err := v.sample(ctx, a, options.Samples, random)
	if err != nil && !breaksRule(err) {
		return fmt.Errorf("%w: %w", ErrUnopened, err)
	}
	return err
}
