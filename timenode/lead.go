package timenode

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/storna/storna/internal/codec"
	"github.com/storna/storna/internal/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
)

var errStepDown = errors.New("another time node should lead")

// A leader is one spell of running the work.
type leader struct {
	*Node
	group *group
	// earliest is when the open slot may be sealed, on the monotonic clock.
	earliest time.Time
}

// lead seals slots until ctx ends with this node's leadership.
func (n *Node) lead(ctx context.Context, g *group) {
	period := n.genesis.Period()
	// After a start the storage nodes get a whole period to reconnect and answer.
	l := &leader{Node: n, group: g, earliest: g.started.Add(period)}
	for settled := false; ctx.Err() == nil; {
		var err error
		if !settled {
			err = l.settle(ctx)
		}
		if err == nil {
			err = l.sealSlot(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, errStepDown) || errors.Is(err, p2p.Invalid) {
			_ = g.raft.LeadershipTransfer().Error() // if nobody takes over, this loop goes on
		}
		if !errors.Is(err, errStepDown) {
			n.report(err)
		}
		if settled = err == nil; !settled {
			latest.Sleep(ctx, min(period/4, time.Second))
		}
	}
}

// settle waits until the store has every slot that the group has agreed on.
func (l *leader) settle(ctx context.Context) error {
	if err := l.group.raft.Barrier(0).Error(); err != nil {
		return err
	}
	view, err := l.store.Await(ctx, func(v store.View) bool { return v.State.Size() >= l.group.machine.floor.Load() })
	period := l.genesis.Period()
	l.notBefore(time.Now().Add(min(view.State.Last().Time().Add(period).Sub(l.config.Now()), period)))
	return err
}

func (l *leader) notBefore(t time.Time) {
	if t.After(l.earliest) {
		l.earliest = t
	}
}

// sealSlot finishes the last slot, by getting its head signed, and then seals the open one.
func (l *leader) sealSlot(ctx context.Context) error {
	view, period := l.store.View(), l.genesis.Period()
	state, members := view.State, view.State.Members()
	roster := l.pendingRoster(state)
	handover := roster != nil && roster.CID() == l.group.generation
	switch {
	case l.config.Replica.Status().Superseded:
		return errSuperseded
	case handover:
		members = roster.Members
		l.config.Host.Find(ctx, p2p.RoleStorage) // so that they send their answers here
	case !slices.Contains(members, l.id):
		return errStepDown
	}
	if err := l.group.reconcile(members); err != nil {
		return err
	}
	if !handover && (view.Head == nil || view.Head.Size < state.Size()) {
		if err := l.signHead(ctx, state); err != nil {
			return err
		}
	}
	// However late the head went out, there is time to answer it.
	l.notBefore(time.Now().Add(period / 2))
	contents, err := l.work(ctx, state)
	if err != nil || !latest.Sleep(ctx, time.Until(l.earliest)) {
		return err
	}
	l.intake.settle(ctx, period/2)
	if roster = l.pendingRoster(state); roster != nil && roster.Handover == handover {
		if !slices.Contains(roster.Members, l.id) {
			return errStepDown // the head that removes this node is for the others to gather
		}
		contents.Rosters = []ledger.Roster{*roster}
	}
	contents.Answers, contents.Updates = l.intake.verified(state.Size()), l.pool.take(l.store.View)
	// Pacing from this seal, not from a schedule, means that a stall is never made up for.
	contents.Now, l.earliest = l.config.Now(), time.Now().Add(period)
	return l.propose(ctx, members, state.Seal(contents))
}

func (l *leader) work(ctx context.Context, state *ledger.State) (contents ledger.Contents, err error) {
	began, params := time.Now(), l.genesis.Work()
	if contents.WorkRoot, contents.Work, err = params.Prove(ctx, state.Seed()); err == nil {
		took := max(time.Since(began), 1)
		l.update(func(s *Status) {
			s.Work, s.HashRate = took, float64(params.Leaves)*float64(params.ChainLength)/took.Seconds()
		})
	}
	return contents, err
}

func (l *leader) propose(ctx context.Context, members []ledger.Identity, slot *ledger.Slot) error {
	header := slot.Outline.Header
	if err := l.seekApproval(ctx, members, header); err != nil {
		return err
	}
	future := l.group.raft.Apply(codec.Encode(slot), 0)
	if err := future.Error(); err != nil {
		return err
	}
	if err, failed := future.Response().(error); failed {
		return err
	}
	proven, recorded, missed := slot.Tally()
	l.config.Log.Info("sealed", "slot", header.Number, "proven", proven, "recorded", recorded, "missed", missed, "records", header.Records.Size)
	return nil
}
