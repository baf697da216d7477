package node

import (
	"context"
	"time"

	"github.com/storna/storna/internal/plumbing/timing"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// workShare is the part of a period that the work fills. The rest absorbs a slow moment.
const workShare = 0.9

// calibrate returns the leaves that a core of this machine, left alone, computes in most of a period.
func calibrate(ctx context.Context, params poet.Params, period time.Duration) (uint64, error) {
	// The openings cost next to nothing beside a slot's work, but not beside this sample.
	params.Leaves, params.Openings = 16, 1
	took, err := timing.Pace(min(max(period/10, 100*time.Millisecond), 3*time.Second), func() error {
		_, _, err := params.Prove(ctx, tree.Hash{})
		return err
	})
	if err != nil {
		return 0, err
	}
	// Sealing takes a few flushes, which matter only in a very short period.
	usable := min(time.Duration(workShare*float64(period)), period-min(period/2, 100*time.Millisecond))
	return max(1, uint64(usable.Seconds()/took.Seconds()*float64(params.Leaves))), nil
}

// methodPace has a time node calibrate, for the admin.
var methodPace = p2p.Method[ledger.Grant, uint64]{Name: "pace", MaxRequest: 128, MaxReply: 16, Timeout: 30 * time.Second, PerPeer: 1, Total: 4, PerSecond: 2}

func servePace(host *p2p.Host) {
	p2p.Handle(host, methodPace, func(ctx context.Context, from ledger.Identity, grant ledger.Grant) (uint64, error) {
		g := host.Genesis()
		if !grant.Allows(g.ID(), from, g.Admin) {
			return 0, p2p.Denied.Errorf("only the network's admin may ask that")
		}
		return calibrate(ctx, g.Work(), g.Period())
	})
}
