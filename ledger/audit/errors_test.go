package audit

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

var errSilent = errors.New("timed out")

type headless struct{ Peer }

func (headless) Tip(context.Context) (ledger.Tip, error) { return ledger.Tip{}, errSilent }

func TestEachFailureSaysWhatItIs(t *testing.T) {
	c, receipt := lived(sim.NewGenesis())
	silentOn := func(when func(ledger.Query) bool) Peer {
		return liar{Chain: c, query: func(q *ledger.Query) error {
			if when(*q) {
				return errSilent
			}
			return nil
		}}
	}
	// It opens the live samples, and then none for the certificate.
	draws := 0
	tiring := silentOn(func(q ledger.Query) bool {
		if sampling(q) {
			draws++
		}
		return draws > 1
	})
	crowded := *receipt
	crowded.Deals = slices.Repeat(receipt.Deals[:1], ledger.MaxClaimDeals+1)
	crowded.Sign(sim.Key("owner"))
	bare := &ledger.Receipt{Network: receipt.Network, Volume: receipt.Volume}
	for says, test := range map[string]struct {
		receipt *ledger.Receipt
		peers   []Peer
		change  func(*Options)
		want    error
	}{
		"over 4096 deals":        {&crowded, []Peer{c}, nil, ledger.RuleLimit},
		"thresholds between":     {receipt, []Peer{c}, func(o *Options) { o.MinAvailability = 95 }, fault.ErrInput},
		"between 0 and 1":        {receipt, []Peer{c}, func(o *Options) { o.MinBound = -1 }, fault.ErrInput},
		"has not admitted":       {&ledger.Receipt{Network: receipt.Network, Volume: sim.Volume("none")}, []Peer{c}, nil, nil},
		"ends before slot 1":     {receipt, []Peer{c}, between(0, 0), fault.ErrInput},
		"no peer to ask":         {receipt, nil, nil, nil},
		"no peer served":         {receipt, []Peer{headless{c}}, nil, errSilent},
		"must be opened":         {receipt, []Peer{silentOn(sampling)}, nil, ErrUnopened},
		"gather the certificate": {receipt, []Peer{tiring}, certified, errSilent},
		"served the evidence":    {bare, []Peer{silentOn(func(q ledger.Query) bool { return len(q.Wants) == 1 })}, func(o *Options) { o.From = AtTime(c.Now()) }, errSilent},
		"evidence asked for":     {bare, []Peer{silentOn(func(q ledger.Query) bool { return len(q.Wants) == 1 })}, func(o *Options) { o.To = AtTime(c.Now()) }, errSilent},
	} {
		o := options(samples(2))
		if test.change != nil {
			test.change(&o)
		}
		if _, err := Run(t.Context(), c.Genesis, test.receipt, test.peers, c.Now(), o); err == nil || !strings.Contains(err.Error(), says) || test.want != nil && !errors.Is(err, test.want) {
			t.Errorf("%s: %v", says, err)
		}
	}
	if report := mustRun(t, c, receipt, samples(2)); !strings.Contains(strings.Join(report.Reasons, ""), "proved 0% of its slots") {
		t.Errorf("%q", report.Reasons)
	}
}

func TestABrokenRuleOutweighsSilence(t *testing.T) {
	_, err := fromAny(t.Context(), &verifier{peers: []Peer{headless{}, nil}}, func(peer Peer) (int, error) {
		if peer == nil {
			return 0, ledger.RuleClaim
		}
		return 0, errSilent
	})
	wantRule(t, err, ledger.RuleClaim)
}

func TestAnAuditThatIsCancelledAsksNobodyElse(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	asked := 0
	_, err := fromAny(ctx, &verifier{peers: make([]Peer, 2)}, func(Peer) (int, error) {
		asked++
		cancel()
		return 0, ctx.Err()
	})
	if asked != 1 || err == nil {
		t.Error(asked, err)
	}
}
