package storagenode

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/tree"
)

// proveSlots answers each slot until the next one opens.
func (n *Node) proveSlots(ctx context.Context) {
	for next := uint64(0); ; {
		position, err := n.config.Replica.Await(ctx, func(p replica.Position) bool { return p.Head != nil && p.State.Size() >= next })
		if err != nil {
			return
		}
		next = position.State.Size() + 1
		r := &round{node: n, state: position.State, began: time.Now(), accepted: map[ledger.DealID]bool{}}
		open, seal := context.WithCancel(ctx)
		var group sync.WaitGroup
		group.Go(func() { r.run(open) })
		_, _ = n.config.Replica.Await(ctx, func(p replica.Position) bool { return p.State.Size() >= next })
		seal()
		group.Wait()
	}
}

// A round is the work for one open slot.
type round struct {
	node    *Node
	state   *ledger.State
	began   time.Time
	answers latest.Value[[]p2p.Answer]

	mu       sync.Mutex // guards the fields below
	accepted map[ledger.DealID]bool
	latency  time.Duration
	problem  error
}

func (r *round) run(ctx context.Context) {
	n := r.node
	deals := dealsOf(r.state, n.id)
	var group sync.WaitGroup
	for _, member := range r.state.Members() {
		n.config.Host.Protect(member)
		group.Go(func() { r.deliver(ctx, member, true) })
	}
	var proving time.Duration
	if len(deals) > 0 {
		group.Go(func() { r.deliverToSuccessors(ctx, &group) })
		proving = r.answerAll(ctx, deals)
	}
	group.Wait()
	result := Round{Slot: r.state.Size(), Deals: len(deals), Accepted: len(r.accepted), Latency: r.latency, Proving: proving}
	for id := range r.accepted {
		if r.state.Deal(id).Terms.Scheme == ledger.SchemeDelegated {
			result.Recorded++
		}
	}
	if result.Accepted < result.Deals && r.problem != nil {
		result.Problem = r.problem.Error()
	}
	if last := n.round.Get(); result.Problem != "" && last.Problem == "" {
		n.config.Log.Warn("a slot went unanswered", "slot", result.Slot, "problem", result.Problem)
	}
	n.round.Set(result)
	n.proven.Add(uint64(result.Accepted - result.Recorded))
	n.recorded.Add(uint64(result.Recorded))
}

// answerAll makes every proof, and returns how long that took.
func (r *round) answerAll(ctx context.Context, deals []*ledger.Deal) time.Duration {
	n, seed, began := r.node, r.state.Seed(), time.Now()
	n.proving.Set(true)
	defer n.proving.Set(false)
	var done atomic.Int64
	parallel.Each(len(deals), provers(), func(i int) {
		if r.answer(ctx, deals[i], seed); ctx.Err() == nil {
			done.Add(int64(n.room.load(deals[i])))
		}
	})
	took := time.Since(began)
	n.room.measured(timing{took, int(done.Load())}, ctx.Err() != nil)
	return took
}

func (r *round) answer(ctx context.Context, deal *ledger.Deal, seed tree.Hash) {
	proof, err := r.node.prove(ctx, deal, seed)
	if ctx.Err() != nil {
		err = errors.New("the slot was sealed before its proof was ready")
	}
	if err != nil {
		r.note(fmt.Errorf("deal %s: %w", deal.ID.Short(), err), true)
		return
	}
	r.answers.Update(func(answers []p2p.Answer) []p2p.Answer {
		return append(answers, p2p.Answer{Deal: deal.ID, Proof: proof})
	})
}

// note keeps one problem, preferring a deal's own to a failed delivery.
func (r *round) note(problem error, own bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if own || r.problem == nil {
		r.problem = problem
	}
}

// deliver sends the answers to one time node as they come. It sends them all
// again from time to time: the time node holds them only in memory.
func (r *round) deliver(ctx context.Context, to ledger.Identity, member bool) {
	period := r.node.genesis.Period()
	resend, pause := max(period/4, 100*time.Millisecond), 25*time.Millisecond
	for sent := 0; ctx.Err() == nil; {
		answers, changed := r.answers.Watch()
		var err error
		switch {
		case sent < len(answers):
			batch := p2p.FirstAnswers(answers[sent:])
			if err = r.send(ctx, to, batch, member); err == nil {
				sent += len(batch)
			}
		default:
			// Even with nothing to send, the connection brings the next head soonest.
			if err = r.node.config.Host.Connect(ctx, to); err == nil && !latest.Changed(ctx, resend, changed) {
				sent = 0
			}
		}
		if err != nil && ctx.Err() == nil {
			r.note(fmt.Errorf("time node %s: %w", to.Short(), err), false)
			latest.Sleep(ctx, pause)
			pause = min(2*pause, resend, 10*time.Second)
		}
	}
}

func (r *round) send(ctx context.Context, to ledger.Identity, batch []p2p.Answer, member bool) error {
	rejections, err := p2p.Call(ctx, r.node.config.Host, to, p2p.MethodAnswer, p2p.Answers{Slot: r.state.Size(), Answers: batch})
	if err != nil || !member {
		return err
	}
	for _, answer := range batch {
		if at := slices.IndexFunc(rejections, func(x p2p.Rejection) bool { return x.Deal == answer.Deal }); at >= 0 {
			r.note(fmt.Errorf("deal %s was rejected: %.200q", answer.Deal.Short(), rejections[at].Reason), true)
			continue
		}
		r.mu.Lock()
		if !r.accepted[answer.Deal] {
			r.accepted[answer.Deal], r.latency = true, time.Since(r.began)
		}
		r.mu.Unlock()
	}
	return nil
}

// deliverToSuccessors serves time nodes outside the roster once the slot is
// overdue. After a handover one of them seals it, and nobody should miss it.
func (r *round) deliverToSuccessors(ctx context.Context, group *sync.WaitGroup) {
	period := r.node.genesis.Period()
	served := slices.Clone(r.state.Members())
	overdue := r.state.Last().Time().Add(2 * period)
	for wait := overdue.Sub(r.node.config.Host.Now()); latest.Sleep(ctx, min(wait, 2*period)); wait = period / 8 {
		for _, peer := range r.node.config.Host.Peers() {
			if peer.Role == p2p.RoleTime && !slices.Contains(served, peer.ID) && len(served) < 2*ledger.MaxTimeNodes {
				served = append(served, peer.ID)
				group.Go(func() { r.deliver(ctx, peer.ID, false) })
			}
		}
	}
}
