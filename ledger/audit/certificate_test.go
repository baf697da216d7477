package audit

import (
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func TestACertificateStandsAlone(t *testing.T) {
	c, receipt := stored()
	c.Run(150)
	c.Run(3, "a")
	c.Run(7)
	live := mustRun(t, c, receipt, certified)
	report, err := Verify(c.Genesis, live.Certificate, c.Now().AddDate(10, 0, 0), DefaultOptions())
	if err != nil {
		t.Fatal(err)
	}
	if a := dealOf(t, report, "a"); report.Verdict != Pass || !slices.Equal(a.Outages, dealOf(t, live, "a").Outages) {
		t.Errorf("%+v", report)
	}
	if bound := dealOf(t, report, "b").LowerBound; math.Abs(bound-0.7937) > 1e-4 {
		t.Errorf("the bound is %v, want that for 2^-50", bound)
	}
	if strict, _ := Verify(c.Genesis, live.Certificate, c.Now(), options(func(o *Options) { o.MinAvailability = 0.99 })); strict.Verdict != Fail {
		t.Error("the verifier's threshold was ignored")
	}
	if strict, _ := Verify(c.Genesis, live.Certificate, c.Now(), options(func(o *Options) { o.MinBound = 0.8 })); strict.Verdict != Fail {
		t.Error("the threshold on the bound was ignored")
	}
}

// The checksum catches accidents. This test repairs it, as a forger would.
func TestEveryByteOfACertificateCounts(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		c := sim.New(g)
		c.Admit(c.Update("v", 99, holdings{"a": sim.Extent("a", 1)}), c.Update("other", 99, holdings{"a": sim.Extent("o", 1)}))
		receipt := c.Receipt("v")
		c.Run(6)
		c.Run(1, "a")
		c.Run(6)
		file := mustRun(t, c, receipt, certified, samples(3)).Certificate
		body := codec.Encode(decoded(file))
		for i := range body {
			altered := slices.Clone(body)
			altered[i] ^= 1 << (i % 8)
			if forged, err := codec.Decode[certificate](altered); err == nil {
				if _, err := Verify(c.Genesis, must.Get(forged.encode()), c.Now(), options(samples(3))); err == nil {
					t.Errorf("byte %d of %d can change", i, len(body))
				}
			}
		}
		for i := range file {
			altered := slices.Clone(file)
			altered[i] ^= 1
			_, err := Verify(c.Genesis, altered, c.Now(), options(samples(3)))
			wantRule(t, err, ledger.RuleEncoding)
		}
	})
}

func TestBrokenCertificates(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		c, receipt := lived(g)
		file := mustRun(t, c, receipt, certified, samples(5)).Certificate
		emptyRange := ledger.RuleClaim
		if c.Head().Tallied() {
			emptyRange = ledger.RuleEncoding // the summary still holds the outages of the old range
		}
		for name, test := range map[string]struct {
			change func(*certificate)
			rule   ledger.Rule
		}{
			"samples left out": {func(c *certificate) { c.Openings = c.Openings[:len(c.Openings)-1] }, ledger.RuleSamples},
			"openings added":   {func(c *certificate) { c.Openings = append(c.Openings, c.Openings[0]) }, ledger.RuleEncoding},
			"too few samples":  {func(c *certificate) { c.Subject.Samples = 4 }, ledger.RuleSamples},
			"range past head":  {func(c *certificate) { c.Subject.Span.To++ }, ledger.RuleClaim},
			"range moved":      {func(c *certificate) { c.Subject.Span.From++ }, ledger.RulePath},
			"unsigned head":    {func(c *certificate) { c.Subject.Tip.Note = nil }, ledger.RuleHead},
			"volume renamed":   {func(c *certificate) { c.Subject.Receipt.Name = "w" }, ledger.RuleReceipt},
			"receipt of a fork": {func(c *certificate) {
				c.Subject.Receipt.Head.Root[0]++
				c.Subject.Receipt.Sign(sim.Key("owner"))
			}, ledger.RuleHistory},
			"empty range": {func(c *certificate) {
				c.Subject.Span.To = 0
				for i := range c.Subject.Claim {
					c.Subject.Claim[i].Missed = nil
				}
			}, emptyRange},
		} {
			t.Run(name, func(t *testing.T) {
				forged := decoded(file)
				test.change(&forged)
				_, err := Verify(c.Genesis, must.Get(forged.encode()), c.Now(), options(samples(5)))
				wantRule(t, err, test.rule)
			})
		}
		_, err := Verify(c.Genesis, file, c.Now().Add(-time.Hour), options(samples(5)))
		wantRule(t, err, ledger.RulePace)

		other := sim.NewGenesis()
		other.Name = "other"
		_, foreign := Verify(other, file, c.Now(), options(samples(5)))
		_, newer := Verify(c.Genesis, codec.File[uint64]{Kind: "certificate", Version: 4}.Encode(0), c.Now(), options())
		_, huge := Verify(c.Genesis, make([]byte, MaxCertificateBytes+1), c.Now(), options())
		if !errors.Is(foreign, fault.ErrInput) || !errors.Is(newer, fault.ErrInput) || !errors.Is(huge, fault.ErrInput) {
			t.Errorf("another network: %v; newer format: %v; too large: %v", foreign, newer, huge)
		}
		whole := decoded(file)
		short := certificate{Subject: whole.Subject, Openings: whole.Openings}
		_, err = short.verify(c.Genesis, 9*128, whole.Subject.random(), c.Now(), options(samples(5)))
		wantRule(t, err, ledger.RuleSamples)
	})
}
