package transfer

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
)

var onlyStripe = &stripe.Stripe{Length: 3, Offsets: []uint32{0}}

// fetcherOfOne returns a fetcher, and the node that serves it onlyStripe unless asked gives an error.
func fetcherOfOne(t *testing.T, asked func() error) (*Fetcher, *p2p.Host) {
	genesis, code := sim.NewGenesis(), must.Get(stripe.NewCode(stripe.Key{}, 1, 0))
	chunk := code.Seal(onlyStripe.Label(0), code.Split(onlyStripe, []byte("abc"))[0])
	node := must.Get(p2p.NewHost(p2p.Config{Network: &p2p.Network{Genesis: genesis}, Role: p2p.RoleStorage, Listen: []string{"/ip4/127.0.0.1/tcp/0"}}))
	node.HandleDownloads(func(context.Context, p2p.DownloadRequest, []byte) ([]byte, error) { return chunk, asked() })
	owner := must.Get(p2p.NewHost(p2p.Config{Network: &p2p.Network{Genesis: genesis, Bootstrap: node.Addresses()}}))
	t.Cleanup(func() { owner.Close(); node.Close() })
	return New(&lookup.Ledger{Config: lookup.Config{Host: owner}}, &lookup.Volume{}).NewFetcher(Source{Code: code, Holders: []ledger.Identity{node.ID()}}), node
}

func TestOnlyAFaultThatLastsIsReported(t *testing.T) {
	for name, test := range map[string]struct {
		failed, refusal error
		heard, stopped  bool
		want            string
	}{
		"interrupted":                 {failed: p2p.ErrInterrupted, heard: true},
		"interrupted from the start":  {failed: p2p.ErrInterrupted},
		"out of reach for a while":    {failed: p2p.ErrUnreachable, heard: true},
		"never reached":               {failed: p2p.ErrUnreachable, want: "cannot be reached"},
		"interrupted, and then down":  {failed: p2p.ErrInterrupted, heard: true, stopped: true, want: "cannot be reached"},
		"interrupted, and lacking it": {failed: p2p.ErrInterrupted, heard: true, refusal: p2p.NotFound.Errorf("no chunk"), want: "no chunk"},
		"lacking one chunk":           {failed: goneError{p2p.NotFound.Errorf("no chunk")}, heard: true, want: "no chunk"},
	} {
		t.Run(name, func(t *testing.T) {
			f, node := fetcherOfOne(t, func() error { return test.refusal })
			var told string
			f.transfer.Tell = func(message string) { told += message }
			if f.faults[node.ID()] = (failedRead{onlyStripe, 0, test.failed}); test.heard {
				f.transfer.heard(node.ID())
			}
			if test.stopped {
				node.Close()
			}
			if f.Warn(t.Context()); !strings.Contains(told, test.want) || test.want == "" && told != "" {
				t.Errorf("the owner was told %q", told)
			}
		})
	}
}

func TestASampleThatRepeatsIsReadOnce(t *testing.T) {
	var reads atomic.Int32
	f, node := fetcherOfOne(t, func() error { reads.Add(1); return nil })
	if err := f.TestRead(t.Context(), node.ID(), []*stripe.Stripe{onlyStripe, onlyStripe}, nil); err != nil || reads.Load() != 1 {
		t.Errorf("%d reads: %v", reads.Load(), err)
	}
}
