package node

import (
	"context"
	"os"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/version"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node/health"
	"github.com/storna/storna/p2p"
)

// Status is a node's health.
type Status = health.Status

// Status returns the node's health.
func (n *Node) Status() *Status {
	view, position, following := n.store.View(), n.replica.Position(), n.replica.Status()
	s := n.home.baseStatus()
	s.Running, s.PID, s.Role, s.Peer, s.Started, s.HTTP = true, os.Getpid(), n.config.Role, n.host.ID(), n.started.UTC(), n.url
	s.Addresses, s.Peers, s.Reachability = n.host.Addresses(), n.host.Peers(), n.host.Reachability()
	s.Stored, s.FirstFull, s.Deals, s.TimeNodes = view.Signed(), view.FirstFull, len(position.State.Deals()), position.State.Members()
	s.Format, s.WorkLeaves = rulesOf(position.State)
	if position.Head != nil {
		s.Slots, s.HeadTime = position.Head.Size, position.Head.Time
	}
	s.Conflicts, s.Superseded, s.GossipDrops = append(s.Conflicts, following.Conflicts...), following.Superseded, following.GossipDrops
	if following.Failure != nil {
		s.SyncError = following.Failure.Error()
	}
	if n.time != nil {
		s.Time = new(n.time.Status())
		s.Leader = s.Time.Leader
	} else {
		s.Leader = n.leader.Get()
	}
	if n.storage != nil {
		s.Storage = new(n.storage.Status())
	}
	if n.keeper != nil {
		s.Keeper = new(n.keeper.Status())
	}
	s.Clock = n.host.Skew()
	s.Diagnose(n.home.Network.Genesis, time.Now())
	return s
}

func rulesOf(state *ledger.State) (format, workLeaves uint64) {
	return state.Charter().Format(state.Size()), state.Work().Leaves
}

func (h *Home) baseStatus() *Status {
	g := h.Network.Genesis
	return &Status{
		Version: version.String(), Network: g.Name, NetworkID: g.ID(), PeriodMS: g.PeriodMS, TimeNodes: g.TimeNodes, Format: g.Format, WorkLeaves: g.WorkLeaves,
		Addresses: []string{}, Peers: []p2p.Peer{}, Conflicts: []string{}, Alerts: []health.Alert{},
	}
}

// Status asks the home's node for its health. For a node that is not running
// it gives what the home shows; Role is empty if none has ever run here.
func (h *Home) Status(ctx context.Context) (*Status, error) {
	process, running := h.Process()
	if running {
		return askNode[*Status](ctx, h, process, methodStatus)
	}
	s := h.baseStatus()
	var err error
	if s.Peer, err = h.ID(); err != nil || h.lacks(LedgerFile) {
		return s, err
	}
	s.Role = process.Role
	if ledger, err := h.openStore(); err != nil {
		s.SyncError = err.Error()
	} else {
		if view := ledger.View(); view.Head != nil {
			s.Slots, s.Stored, s.HeadTime, s.FirstFull = view.Signed(), view.Signed(), view.Head.Time, view.FirstFull
			s.Deals, s.TimeNodes = len(view.State.Deals()), view.Head.Members
			s.Format, s.WorkLeaves = rulesOf(view.State)
		}
		_ = ledger.Close() // it was only read
	}
	s.Diagnose(h.Network.Genesis, time.Now())
	return s, nil
}

// followLeader asks the time nodes who leads, for the status of a node that is not one of them.
func (n *Node) followLeader() {
	for ok := true; ok; ok = latest.Sleep(n.ctx, min(4*n.home.Network.Genesis.Period(), time.Minute)) {
		members := n.replica.Position().State.Members()
		leads := make([]bool, len(members))
		parallel.Each(len(members), len(members), func(i int) {
			position, _ := p2p.Call(n.ctx, n.host, members[i], p2p.MethodPosition, p2p.None{}) // one that does not answer does not lead
			leads[i] = position.Leader
		})
		var leader *ledger.Identity
		if at := slices.Index(leads, true); at >= 0 {
			leader = &members[at]
		}
		n.leader.Set(leader)
	}
}
