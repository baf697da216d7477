package audit

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// Run refuses a ledger of format 1, but Verify and a Reader still check its claims.
// This file has the maker of claims and certificates that the tests of those checks need.

// claimTaker is format1 with a live audit, which takes the first claim that it can confirm.
type claimTaker struct{ format1 }

func (c claimTaker) liveReader() (accountReader, error) { return c.read, nil }

func (c claimTaker) read(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin, span ledger.Span) (*account, error) {
	return fromAny(ctx, c.v, func(peer Peer) (*account, error) { return c.v.takeClaim(ctx, peer, id, pins, span) })
}

// runAnyFormat is Run for a ledger of any format.
func runAnyFormat(
	ctx context.Context, g *ledger.Genesis, receipt *ledger.Receipt, peers []Peer, now time.Time, o Options,
) (*Report, error) {
	if g.Format != ledger.Format {
		return Run(ctx, g, receipt, peers, now, o)
	}
	v, err := connect(ctx, g, peers, now, receipt.Head, o.Seen)
	if err != nil {
		return nil, err
	}
	return v.runAnyFormat(ctx, receipt, now, o)
}

func (v *verifier) runAnyFormat(ctx context.Context, receipt *ledger.Receipt, now time.Time, o Options) (*Report, error) {
	if v.head.Tallied() {
		return v.run(ctx, receipt, now, o)
	}
	v.format = claimTaker{format1{v}}
	uncertified := o
	uncertified.Certify = false
	report, err := v.run(ctx, receipt, now, uncertified)
	if err != nil || !o.Certify {
		return report, err
	}

	a, err := v.auditedAccount(ctx, receipt, o)
	if err != nil {
		return report, err
	}
	s := subject{Receipt: *receipt, Tip: v.head.Tip, Span: a.request.Span, Samples: o.Samples, Claim: a.claim}
	c, err := newVerifier(v.genesis, v.head, v.peers).gather(ctx, s, s.random(), o)
	if err != nil {
		return report, err
	}
	report.Certificate = encodeOld(c)
	return report, nil
}

// encodeOld writes a certificate in the oldest version of the file that holds it.
func encodeOld(c certificate) []byte {
	if len(c.Headers) > 0 {
		return version2File.Encode(c)
	}
	return version1File.Encode(version1Certificate{Subject: c.Subject, Openings: c.Openings})
}

func TestRunNeedsAnUpgradedLedger(t *testing.T) {
	c, receipt := storedOn(sim.NewFormat1Genesis())
	c.Run(3)
	c.Run(2, "a")
	c.Run(3)
	wantRefused := func() {
		t.Helper()
		for _, o := range []Options{options(), options(quickly), options(certified, between(1, 2))} {
			report, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), o)
			if report != nil || !errors.Is(err, ErrNeedsUpgrade) || !errors.Is(err, fault.ErrInput) {
				t.Fatalf("%+v, %v", report, err)
			}
			if !strings.Contains(err.Error(), "stornad admin upgrade") {
				t.Error(err)
			}
		}
	}
	wantRefused()
	// The upgrade is admitted, and its first slot is still open.
	c.Amend(c.Genesis.WorkLeaves)
	wantRefused()

	c.Run(1)
	report := must.Get(Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options()))
	a := dealOf(t, report, "a")
	if a.From != 1 || a.Slots != 10 || a.Proven != 8 {
		t.Errorf("the old receipt, after the upgrade: %+v", a)
	}
}

// A certificate's maker may state any claim, and can gather every opening that it calls for.
func wantClaimRefusedInCertificate(t *testing.T, l tale, maker liar, rule ledger.Rule) {
	t.Helper()
	maker.Chain = l.Chain
	span := ledger.Span{To: l.State.Size() - 1}
	claim := must.Get(maker.Claim(t.Context(), ledger.ClaimRequest{Volume: l.receipt.Volume, Size: l.State.Size(), Span: span}))
	s := subject{Receipt: *l.receipt, Tip: l.Head().Tip, Span: span, Samples: 1, Claim: claim}
	_, err := newVerifier(l.Genesis, l.Head(), []Peer{maker}).establish(t.Context(), &s, s.random())
	wantRule(t, err, rule)
}

func TestFormat1LookupFailsIfNoClaimHolds(t *testing.T) {
	c, receipt := storedOn(sim.NewFormat1Genesis())
	c.Run(2)
	hiding := liar{Chain: c, claim: without("a")}
	_, err := readerOver(tale{c, receipt}, hiding, hiding).Volume(t.Context(), receipt.Volume, nil)
	wantRule(t, err, ledger.RuleClaim)
}

func TestFormat1CertificateDatesTheLongestOutages(t *testing.T) {
	c, receipt := singleOn(sim.NewFormat1Genesis())
	c.Run(1, "a")
	for range datedOutages {
		c.Run(1)
		c.Run(2, "a")
	}
	c.Run(1)
	file := mustRun(t, c, receipt, certified).Certificate
	outages := dealOf(t, must.Get(Verify(c.Genesis, file, c.Now(), options())), "a").Outages
	if len(outages) != datedOutages+1 {
		t.Fatalf("the outages are %+v", outages)
	}
	for i, outage := range outages {
		if outage.Start.IsZero() != (i == 0) {
			t.Errorf("outage %d is %+v", i, outage)
		}
	}
}
