package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
)

var (
	errForked = errors.New("the head does not continue this node's ledger")
	errNoPeer = errors.New("no peer is connected")
)

// track moves the position to each new head.
func (r *Replica) track(ctx context.Context) {
	for ctx.Err() == nil {
		target, changed := r.offered.Watch()
		own := r.Position()
		if target.Head == nil || target.Head == own.Head {
			latest.Changed(ctx, latest.Forever, changed)
			continue
		}
		state, err := r.reach(ctx, own.State, target)
		if err == nil {
			r.position.Set(Position{State: state, Head: target.Head, source: target.source})
			r.Host.ProtectProviders(state)
			continue
		}
		if invalid := breaksRule(err); invalid || errors.Is(err, errForked) {
			// Go back to the ledger that this node has, so that a head on it can still be followed.
			r.offered.Set(Position{Head: own.Head})
			if invalid {
				r.fail(err)
			} else {
				r.conflict(target.Head)
			}
		}
		r.Log.Debug("cannot reach the newest head", "error", err)
		latest.Sleep(ctx, r.retryPause())
	}
}

// reach applies outlines to state until it has the target's head.
func (r *Replica) reach(ctx context.Context, state *ledger.State, target Position) (*ledger.State, error) {
	head := target.Head
	// The store is ahead on a time node, and after an import.
	if stored := r.Store.View().State; stored.Size() > state.Size() && stored.Size() <= head.Size {
		state = stored
	}
	// A slot that admits nothing is all in its head.
	if head.Size == state.Size()+1 && head.Tip.Last.Records.Size == 0 {
		if head.Before != state.Commitment().Root {
			return nil, errForked
		}
		return state.Next(&ledger.Outline{Header: head.Tip.Last})
	}
	outlines := archive.RunRequest{Count: math.MaxUint32, OutlinesOnly: true}
	advance := func(slots []ledger.Slot) error {
		next, err := applyOutlines(state, slots)
		if err == nil {
			state = next
		}
		return err
	}
	for state.Size() < head.Size {
		if err := r.fetch(ctx, target, state, outlines, advance); err != nil {
			return nil, err
		}
	}
	otherRoot := state.Size() == head.Size && state.Commitment() != head.Commitment
	lacksRoster := len(state.Rosters()) < len(head.Tip.Rosters)
	if otherRoot || lacksRoster {
		return nil, errForked
	}
	return state, nil
}

func applyOutlines(state *ledger.State, slots []ledger.Slot) (*ledger.State, error) {
	for i := range slots {
		next, err := state.Next(&slots[i].Outline)
		if err != nil {
			return nil, err
		}
		state = next
	}
	return state, nil
}

// fetch passes use the slots that follow state, from one peer after another
// until they break no rule.
func (r *Replica) fetch(ctx context.Context, target Position, state *ledger.State, request archive.RunRequest,
	use func([]ledger.Slot) error,
) error {
	request.Size, request.From = target.Head.Size, state.Size()
	var silence, broken error = errNoPeer, nil
	for _, node := range r.sources(target.source) {
		run, err := r.Host.Remote(node).Run(ctx, request)
		if err != nil {
			silence = err
			continue
		}
		before, err := run.Before(target.Head.Commitment, request.From)
		if err == nil && before != state.Commitment().Root {
			return errForked
		}
		if err == nil {
			err = use(run.Slots)
		}
		if !breaksRule(err) {
			return err
		}
		broken = fmt.Errorf("slots from node %s: %w", node.Short(), err)
	}
	return cmp.Or(broken, silence)
}

func breaksRule(err error) bool { return errors.As(err, new(ledger.Rule)) }

// sources lists the connected peers, with first at the front.
func (r *Replica) sources(first ledger.Identity) (nodes []ledger.Identity) {
	for _, peer := range r.Host.Peers() {
		if peer.ID == first {
			nodes = slices.Insert(nodes, 0, first)
		} else {
			nodes = append(nodes, peer.ID)
		}
	}
	return nodes
}
