package replica

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
)

// retryPause is the wait before asking again, for a head or for slots.
func (r *Replica) retryPause() time.Duration {
	return min(max(r.Store.Genesis().Period()/8, 50*time.Millisecond), 5*time.Second)
}

// poll asks for the head whenever gossip has not brought one on time.
func (r *Replica) poll(ctx context.Context) {
	period := r.Store.Genesis().Period()
	pause := time.Duration(0)
	for ctx.Err() == nil {
		_, changed := r.offered.Watch()
		heard := latest.Changed(ctx, pause, changed)
		if !heard {
			asking, cancel := context.WithTimeout(ctx, max(period/2, time.Second))
			r.Ask(asking, r.pollTargets())
			cancel()
		}
		pause = r.retryPause()
		if head := r.Best(); head != nil {
			// The cap keeps a clock that runs behind from silencing the poll.
			pause = max(pause, min(head.Time.Add(period+period/20).Sub(r.Host.Now()), period))
		}
	}
}

// pollTargets is the connected time nodes and one other peer.
func (r *Replica) pollTargets() (nodes []ledger.Identity) {
	peers, members := r.Host.Peers(), r.Position().State.Members()
	chosen := rand.IntN(max(len(peers), 1))
	for i, peer := range peers {
		if i == chosen || slices.Contains(members, peer.ID) {
			nodes = append(nodes, peer.ID)
		}
	}
	return nodes
}

// Ask takes the heads of these nodes into account, and returns each one's error.
func (r *Replica) Ask(ctx context.Context, nodes []ledger.Identity) []error {
	return parallel.Try(len(nodes), len(nodes), func(i int) error {
		head, err := r.Host.Remote(nodes[i]).Head(ctx)
		if err == nil {
			r.offer(head, nodes[i])
		} else if errors.Is(err, codec.ErrNewer) {
			r.outdated.Set(err)
		}
		return err
	})
}

// AwaitOutdated returns the reason once a signed head shows a format that this build cannot follow, or nil when ctx ends.
func (r *Replica) AwaitOutdated(ctx context.Context) error {
	reason, _ := r.outdated.Await(ctx, func(reason error) bool { return reason != nil })
	return reason
}
