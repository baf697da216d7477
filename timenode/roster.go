package timenode

import (
	"context"
	"slices"

	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// submitRoster queues the admin's change. It is held only in memory: the
// admin's command sends it until the ledger shows it.
func (n *Node) submitRoster(ctx context.Context, _ ledger.Identity, roster ledger.Roster) (p2p.Position, error) {
	state := n.state()
	if err := state.CheckRoster(&roster); err != nil {
		return p2p.Position{}, err
	}
	switch {
	case roster.Handover && roster.Members[0] != n.id:
		return p2p.Position{}, p2p.Invalid.Errorf("a handover goes to the node that it names")
	case !roster.Handover && !n.isMember(n.id):
		return p2p.Position{}, p2p.Failed.Errorf("this node is not one of the ledger's time nodes")
	case n.Status().Waiting:
		return p2p.Position{}, p2p.Failed.Errorf("the node is still catching up with its peers")
	}
	if err := n.checkReady(ctx, state, roster.Members); err != nil {
		return p2p.Position{}, err
	}
	if waiting := n.pendingRoster(state); waiting == nil || waiting.CID() != roster.CID() {
		n.roster.Set(&roster)
	}
	return n.position(), nil
}

// checkReady refuses a roster that would stall the ledger: a newcomer, and a
// majority of all, must be running and caught up. A newcomer must also be
// reachable directly. Raft crosses a relay, but the answers of a whole network do not fit through one.
func (n *Node) checkReady(ctx context.Context, state *ledger.State, members []ledger.Identity) error {
	ready := 0
	errs := parallel.Try(len(members), len(members), func(i int) error {
		if members[i] == n.id {
			return nil
		}
		position, err := p2p.Call(ctx, n.config.Host, members[i], p2p.MethodPosition, p2p.None{})
		if err != nil {
			return p2p.Denied.Errorf("%s is not running as a time node; start it with `stornad run --role time`", members[i])
		}
		if position.Ledger.Size+2 < state.Size() {
			return p2p.Failed.Errorf("%s has %d of the %d slots so far; let it catch up", members[i], position.Ledger.Size, state.Size())
		}
		if slices.Contains(state.Members(), members[i]) {
			return nil
		}
		if err := n.config.Host.CheckDirect(ctx, members[i]); err != nil {
			return p2p.Denied.Errorf("%w, and every storage node must dial a time node; forward its port and pass --announce", err)
		}
		return nil
	})
	for i, err := range errs {
		if err == nil {
			ready++
		} else if !slices.Contains(state.Members(), members[i]) {
			return err
		}
	}
	if ready < majority(members) {
		return parallel.First(errs)
	}
	return nil
}

func majority(members []ledger.Identity) int { return len(members)/2 + 1 }

// pendingRoster returns the queued roster if the open slot may admit it.
func (n *Node) pendingRoster(state *ledger.State) *ledger.Roster {
	if roster := n.roster.Get(); roster != nil && state.CheckRoster(roster) == nil {
		return roster
	}
	return nil
}
