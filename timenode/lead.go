package timenode

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

var (
	errStepDown  = errors.New("another time node should lead")
	errNoTallies = errors.New("this node lacks the slots that the tallies follow from; a time node must keep all history")
)

// A leader is this node whenever it leads one group. It outlasts a lost election, and so does its work.
type leader struct {
	*Node
	group *group
	// startWork runs the open slot's work for as long as the group does. working is the last seed given to it.
	startWork func(*ledger.State)
	working   tree.Hash

	// These times are on the monotonic clock.
	elected  time.Time // and caught up
	earliest time.Time // when the open slot may be sealed
	// The slot last proposed here, and when: the next one is paced from that.
	proposed   uint64
	proposedAt time.Time
}

// lead seals slots until ctx ends with this node's leadership.
func (l *leader) lead(ctx context.Context) {
	period := l.genesis.Period()
	l.elected = time.Time{}
	// After a start the storage nodes get a whole period to reconnect and answer.
	l.notBefore(l.group.started.Add(period))
	for settled := false; ctx.Err() == nil; {
		var err error
		if !settled {
			// Until it has caught up, this node refuses answers.
			if err = l.settle(ctx); err == nil && l.elected.IsZero() {
				l.elected = time.Now()
			}
		}
		if err == nil {
			err = l.sealSlot(ctx)
		}
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, errStepDown) || errors.Is(err, p2p.Invalid) {
			_ = l.group.raft.LeadershipTransfer().Error() // if nobody takes over, this loop goes on
		}
		if !errors.Is(err, errStepDown) && !errors.Is(err, errSealed) {
			l.report(err)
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
	view, err := l.store.Await(ctx, func(v archive.View) bool { return v.State.Size() >= l.group.machine.floor.Load() })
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
		// They begin to, once the slot is two periods old.
		l.notBefore(time.Now().Add(min(state.Last().Time().Add(period*5/2).Sub(l.config.Now()), period*5/2)))
	case !slices.Contains(members, l.id):
		return errStepDown
	}
	if err := l.group.reconcile(members); err != nil {
		return err
	}
	unsigned := view.Head == nil || view.Head.Size < state.Size()
	if unsigned && !handover {
		if err := l.signHead(ctx, state); err != nil {
			return err
		}
	}
	if unsigned || handover {
		// However late the head went out, there is time to answer it.
		l.notBefore(time.Now().Add(period / 2))
	}
	if state.Size() > l.proposed {
		// Pacing from the last seal, not from a schedule, means that a stall is never made up for.
		l.notBefore(l.proposedAt.Add(period))
	}
	w, err := l.work(ctx, state)
	if err != nil || !latest.Sleep(ctx, time.Until(l.earliest)) {
		return err
	}
	// A new leader may have been cut off from the storage nodes, and they must not pay for that.
	l.intake.awaitRegulars(ctx, time.Until(l.elected.Add(period/2)))
	if l.intake.settle(ctx, period/2); ctx.Err() != nil {
		return ctx.Err()
	}
	if l.state().Size() > state.Size() {
		return errSealed
	}
	if state.Tallied() && view.Tallies == nil {
		return errNoTallies
	}
	contents := ledger.Contents{WorkRoot: w.Root, Work: w.Proof, Tallies: view.Tallies, Amendments: l.pendingAmendments(state)}
	if roster = l.pendingRoster(state); roster != nil && roster.Handover == handover {
		if !slices.Contains(roster.Members, l.id) {
			return errStepDown // the head that removes this node is for the others to gather
		}
		contents.Rosters = []ledger.Roster{*roster}
	}
	contents.Answers, contents.Updates = l.intake.verified(state.Size()), l.pool.seal(l.store.View)
	contents.Now, l.proposed, l.proposedAt = l.config.Now(), state.Size(), time.Now()
	if err = l.propose(ctx, members, state.Seal(contents)); err != nil {
		// Without a pause, members whose clocks disagree would pass the lead around as fast as they can.
		l.notBefore(time.Now().Add(max(period/10, time.Second)))
	}
	return err
}

// work returns the open slot's work. It starts that only once, however often this node is elected or fails to seal.
func (l *leader) work(ctx context.Context, state *ledger.State) (*work, error) {
	if seed := state.Seed(); l.working != seed {
		l.working = seed
		l.startWork(state)
	}
	open, cancel := l.whileOpen(ctx, state)
	defer cancel()
	return l.awaitWork(open, state)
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
