package audit

import (
	"crypto/ed25519"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// handedOver returns a ledger that was handed over in slot 41, and a successor's rewriting of it: length slots with no outage, then the same roster.
func handedOver(g *ledger.Genesis, length int) (honest, rewritten *sim.Chain, receipt *ledger.Receipt) {
	start := func() *sim.Chain {
		c := sim.New(g)
		c.Admit(c.Update("v", 999, shares("a")))
		return c
	}
	honest, rewritten = start(), start()
	receipt = honest.Receipt("v")
	honest.Run(20, "a")
	honest.Run(20)
	honest.Change(true, "successor")
	honest.Run(20)

	rewritten.Run(length)
	contents := rewritten.Contents()
	contents.Rosters = honest.State.Rosters()
	state := rewritten.State
	rewritten.PushAs(state.Seal(contents), ledger.RestoreState(honest.Genesis, state.Frontier(), state.Last(), contents.Rosters, state.Deals(), nil))
	rewritten.Signers = []ed25519.PrivateKey{sim.Key("successor")}
	rewritten.Run(20)
	return honest, rewritten, receipt
}

func TestASuccessorCannotRewriteThePast(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		for _, length := range []int{40, 19, 20, 30} {
			_, c, receipt := handedOver(g, length)
			_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options())
			wantRule(t, err, ledger.RuleRoster)
			_, err = NewReader(t.Context(), c.Genesis, []Peer{c})
			wantRule(t, err, ledger.RuleRoster)
		}
	})
}

// certifyUnchecked makes a certificate as a maker would who skips the handovers.
func certifyUnchecked(t *testing.T, c *sim.Chain, receipt *ledger.Receipt, span ledger.Span, samples uint32) []byte {
	request := ledger.ClaimRequest{Volume: receipt.Volume, Size: c.State.Size(), Span: span}
	made := certificate{Subject: subject{Receipt: *receipt, Tip: c.Head().Tip, Span: span, Samples: samples, Claim: must.Get(c.Claim(t.Context(), request))}}
	v := newVerifier(c.Genesis, c.Head(), []Peer{c})
	v.recording = true
	a := must.Get(v.establish(t.Context(), &made.Subject, made.Subject.random()))
	if err := v.probe(t.Context(), a, Options{Samples: samples}, made.Subject.random()); err != nil {
		t.Fatal(err)
	}
	made.Openings = v.transcript
	return must.Get(made.encode())
}

func TestACertificateMustShowTheHandoversOfItsRange(t *testing.T) {
	honest, rewritten, receipt := handedOver(sim.NewFormat1Genesis(), 40)
	verify := func(c *sim.Chain, from uint64, count uint32) (*Report, error) {
		return Verify(c.Genesis, certifyUnchecked(t, c, receipt, ledger.Span{From: from, To: 61}, count), c.Now(), options(samples(1), noThresholds))
	}
	wantReasons(t, must.Get(verify(rewritten, 1, 1)), "handover in slot 41")
	_, err := verify(rewritten, 0, 150)
	wantRule(t, err, ledger.RuleRoster)
	wantReasons(t, must.Get(verify(honest, 0, 150)))
	wantReasons(t, must.Get(verify(honest, 45, 1)))
	wantReasons(t, judged(t, honest, receipt, noThresholds))
}
