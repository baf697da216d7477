package audit

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// Peers dispute claims only under format 1. Under format 2 the head commits to all that they say.

func withShortOutages() (*sim.Chain, *ledger.Receipt) {
	c, receipt := storedOn(sim.NewFormat1Genesis())
	c.Run(10)
	c.Run(2, "a")
	c.Run(10)
	c.Run(1, "a")
	c.Run(10)
	return c, receipt
}

// stale serves a ledger as it was one slot earlier.
type stale struct {
	*sim.Chain
	tip ledger.Tip
}

func (s stale) Tip(context.Context) (ledger.Tip, error) { return s.tip, nil }

func (s stale) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	if request.Size > s.tip.Last.Number+1 {
		return nil, errSilent
	}
	return s.Chain.Claim(ctx, request)
}

func TestOneHonestPeerExposesAHiddenOutage(t *testing.T) {
	c, receipt := withShortOutages()
	first, second := ledger.Span{From: 11, To: 12}, ledger.Span{From: 23, To: 23}
	for name, claim := range map[string][]ledger.Span{
		"all hidden": nil, "the first hidden": {second}, "the second hidden": {first},
		"its start hidden": {{From: 12, To: 12}, second}, "its end hidden": {{From: 11, To: 11}, second},
	} {
		// With one sample the lie would pass, and with all it would end the audit.
		for _, count := range []uint32{1, AllSlots} {
			hiding := liar{Chain: c, claim: missed("a", claim...)}
			truth := mustRun(t, c, receipt, samples(count))
			for _, peers := range [][]Peer{{hiding, c}, {hiding, hiding, hiding, hiding, hiding, c}, {c, hiding}} {
				report, err := newVerifier(c.Genesis, c.Head(), peers).run(t.Context(), receipt, c.Now(), options(samples(count)))
				if err != nil || !reflect.DeepEqual(report, truth) {
					t.Fatalf("%s, %d samples: %+v, %v", name, count, report, err)
				}
			}
		}
	}
}

func TestAPeerThatTrailsStillExposesALie(t *testing.T) {
	c, receipt := withShortOutages()
	honest, empty := stale{c, c.Head().Tip}, stale{c, sim.New(c.Genesis).Head().Tip}
	c.Run(1)
	_, err := Run(t.Context(), c.Genesis, receipt, []Peer{liar{Chain: c, claim: missed("a")}, honest, empty}, c.Now(), options(samples(1)))
	wantRule(t, err, ledger.RuleClaim)
}

func TestLyingPeersGetOneDrawBetweenThem(t *testing.T) {
	c, receipt := withShortOutages()
	draws := map[string]bool{}
	hiding := liar{Chain: c, claim: missed("a"), query: func(q *ledger.Query) error {
		if sampling(*q) {
			draws[fmt.Sprint(*q)] = true
		}
		return nil
	}}
	_, err := Run(t.Context(), c.Genesis, receipt, slices.Repeat([]Peer{hiding}, 4), c.Now(), options(samples(32), func(o *Options) { o.Random = tree.Hash{} }))
	if wantRule(t, err, ledger.RuleClaim); len(draws) != 1 {
		t.Fatalf("%d draws", len(draws))
	}
}

func TestAWitnessCannotSpoilATrueClaim(t *testing.T) {
	c, receipt := withShortOutages()
	truth := mustRun(t, c, receipt, samples(1))
	for name, claim := range map[string]func(ledger.Claim) ledger.Claim{
		"slander":       missed("b", ledger.Span{From: 3, To: 4}),
		"past the head": missed("b", ledger.Span{From: 999, To: 999}),
		"no revision":   editDeal("a", func(d *ledger.DealClaim) { d.Revisions = nil }),
		"another deal":  editDeal("a", func(d *ledger.DealClaim) { d.Revisions[0].Revision.Terms.Opened++ }),
		"a later slot":  editDeal("a", func(d *ledger.DealClaim) { d.Revisions[0].Revision.Terms.Number, d.Revisions[0].Slot = 1, 999 }),
		"another volume": func(ledger.Claim) ledger.Claim {
			return must.Get(c.Claim(t.Context(), ledger.ClaimRequest{Volume: sim.Volume("other"), Size: 1}))
		},
	} {
		v := newVerifier(c.Genesis, c.Head(), []Peer{c, liar{Chain: c, claim: claim}})
		if report := must.Get(v.run(t.Context(), receipt, c.Now(), options(samples(1)))); !reflect.DeepEqual(report, truth) {
			t.Errorf("%s: %+v", name, report)
		}
	}
}

func TestOneHonestPeerExposesAHiddenRevision(t *testing.T) {
	c, receipt := codedOn(sim.NewFormat1Genesis(), twoOfThree, 99)
	c.Run(5)
	c.Admit(c.Update("v", 0, holdings{"a": nil, "b": nil, "c": nil}))
	// No entry shows yet what the last slot admitted.
	hiding := liar{Chain: c, request: func(r *ledger.ClaimRequest) { r.Size-- }}
	wantReasons(t, must.Get(newVerifier(c.Genesis, c.Head(), []Peer{hiding, c}).run(t.Context(), receipt, c.Now(), options())), "was removed")

	c.Run(3)
	c.Admit(c.Update("v", 99, shares("d", "e", "f")))
	c.Run(2)
	hiding.request = func(r *ledger.ClaimRequest) { r.Size = 7 }
	if report := must.Get(newVerifier(c.Genesis, c.Head(), []Peer{hiding, c}).run(t.Context(), receipt, c.Now(), options())); report.Ended {
		t.Errorf("stored anew: %+v", report)
	}
}

// A waiting peer answers claims only while its asker waits, or never.
type waiting struct {
	*sim.Chain
	hangs bool
}

func (w waiting) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	if w.hangs {
		<-ctx.Done()
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return w.Chain.Claim(ctx, request)
}

func TestPeersThatHangDoNotCrowdOutAnHonestOne(t *testing.T) {
	c, receipt := withShortOutages()
	hiding, hanging := liar{Chain: c, claim: missed("a")}, slices.Repeat([]Peer{waiting{c, true}}, witnessesAtOnce)
	synctest.Test(t, func(t *testing.T) {
		v := newVerifier(c.Genesis, c.Head(), slices.Concat([]Peer{hiding}, hanging, []Peer{waiting{c, false}}))
		_, err := v.undisputed(t.Context(), hiding, func() (*account, error) {
			return v.account(t.Context(), hiding, receipt.Volume, nil, ledger.Span{To: c.State.Size() - 1}, tree.Hash{})
		})
		wantRule(t, err, ledger.RuleClaim)
	})
}
