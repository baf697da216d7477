package audit

import (
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
)

// hedgeWait is how long a reading runs alone, and how long its rivals get at first.
const hedgeWait = 15 * time.Second

// hedged runs a reading on a copy of v. If that is slow, rivals that begin with other peers run beside it.
//
// A peer that trickles cannot be told from a slow link. So the first reading
// is never cut short, and one rival runs at a time, between pauses.
func hedged[T any](ctx context.Context, v *verifier, read func(context.Context, *verifier) (T, error)) (T, error) {
	type outcome struct {
		value T
		err   error
		peers []Peer // in the order that the reading left them
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	peers := v.peers
	outcomes := make(chan outcome, 2)

	readFrom := func(ctx context.Context, first int) outcome {
		own := newVerifier(v.genesis, v.head, slices.Concat(peers[first:], peers[:first]))
		value, err := read(ctx, own)
		return outcome{value: value, err: err, peers: own.peers}
	}
	runRival := func(first int, wait time.Duration) {
		turn, end := context.WithTimeout(ctx, wait)
		defer end()
		o := readFrom(turn, first)
		// A rival's failure says nothing: the one peer that can serve may be busy with the first reading.
		if o.err == nil {
			outcomes <- o
			cancel()
		}
	}

	go func() { outcomes <- readFrom(ctx, 0) }()
	rivals := time.AfterFunc(hedgeWait, func() {
		for wait := hedgeWait; len(peers) > 1 && ctx.Err() == nil; wait *= 2 {
			for first := 1; first < len(peers) && ctx.Err() == nil; first++ {
				runRival(first, wait)
				// On a slow link a rival takes half of it from the first reading.
				latest.Sleep(ctx, 3*wait)
			}
		}
	})
	defer rivals.Stop()

	winner := <-outcomes
	v.peers = winner.peers
	return winner.value, winner.err
}
