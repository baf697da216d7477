package timenode

import (
	"context"
	"errors"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// work is one slot's sequential work, finished. It depends only on the seed
// and anyone can check it, so it serves whichever member leads.
type work struct {
	_     struct{} `cbor:",toarray"`
	Seed  tree.Hash
	Root  tree.Hash
	Proof poet.Proof
}

// methodWork gives the leader the open slot's work. The limit allows for poet.MaxOpenings in the deepest tree.
var methodWork = p2p.Method[work, p2p.None]{
	Name: "work", MaxRequest: 2 << 20, MaxReply: 1, Timeout: 20 * time.Second, PerPeer: 1, Total: ledger.MaxTimeNodes, PerSecond: 20,
}

var errSealed = errors.New("another time node has sealed the slot")

func prove(ctx context.Context, params poet.Params, seed tree.Hash) (tree.Hash, poet.Proof, error) {
	return params.Prove(ctx, seed)
}

// doWork runs the open slot's work, whoever leads meanwhile, and passes it on.
// It stops when the slot is sealed, or another member has finished first.
func (n *Node) doWork(ctx context.Context, g *group, state *ledger.State) {
	if w := n.finished.Get(); w != nil && w.Seed == state.Seed() {
		return
	}
	open, cancel := n.whileOpen(ctx, state)
	defer cancel()
	needed, stop := context.WithCancel(open)
	go func() {
		defer stop()
		_, _ = n.awaitWork(needed, state) // either way it is needed no longer
	}()
	for params := state.Work(); needed.Err() == nil; {
		w, began := work{Seed: state.Seed()}, time.Now()
		var err error
		if w.Root, w.Proof, err = n.prove(needed, params, w.Seed); err != nil {
			return
		}
		took := max(time.Since(began), 1)
		n.update(func(s *Status) {
			s.Work, s.HashRate = took, float64(params.Leaves)*float64(params.ChainLength)/took.Seconds()
		})
		if _, err = n.keepWork(state, &w); err == nil {
			n.passWork(open, g, w)
			return
		}
		n.report(err) // faulty hardware, which may do better next time
	}
}

// whileOpen returns a context that ends once the store has state's open slot.
func (n *Node) whileOpen(ctx context.Context, state *ledger.State) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		if _, err := n.store.Await(ctx, func(v archive.View) bool { return v.State.Size() > state.Size() }); err == nil {
			cancel(errSealed)
		}
	}()
	return ctx, func() { cancel(nil) }
}

func (n *Node) awaitWork(ctx context.Context, state *ledger.State) (*work, error) {
	seed := state.Seed()
	w, err := n.finished.Await(ctx, func(w *work) bool { return w != nil && w.Seed == seed })
	if err != nil {
		return nil, context.Cause(ctx)
	}
	return w, nil
}

// keepWork checks work, and keeps it if it is the first for the open slot.
func (n *Node) keepWork(state *ledger.State, w *work) (kept bool, err error) {
	if err := state.Work().Verify(w.Seed, w.Root, w.Proof); err != nil {
		return false, err
	}
	n.finished.Update(func(held *work) *work {
		if kept = w.Seed == n.state().Seed() && (held == nil || held.Seed != w.Seed); kept {
			return w
		}
		return held
	})
	return kept, nil
}

// passWork offers the work to each other member that leads, until ctx ends.
func (n *Node) passWork(ctx context.Context, g *group, w work) {
	for holder, ok := n.id, true; ok; ok = latest.Sleep(ctx, min(n.genesis.Period()/4, time.Second)) {
		leader := g.leader()
		if leader == nil || *leader == n.id {
			holder = n.id // the last holder may restart before it leads again
		} else if *leader != holder {
			if _, err := p2p.Call(ctx, n.config.Host, *leader, methodWork, w); err == nil {
				holder = *leader
			}
		}
	}
}

func (n *Node) receiveWork(_ context.Context, from ledger.Identity, w work) (p2p.None, error) {
	state := n.state()
	if w.Seed != state.Seed() {
		return p2p.None{}, p2p.Conflict.Errorf("that is not the work of slot %d, which is open", state.Size())
	}
	kept, err := n.keepWork(state, &w)
	if err != nil {
		return p2p.None{}, p2p.Invalid.Errorf("%w", err)
	}
	if kept {
		n.config.Log.Info("taking over an earlier leader's work", "slot", state.Size(), "from", from)
	}
	return p2p.None{}, nil
}
