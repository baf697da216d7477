package storagenode

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/tree"
)

// proveSlots answers each slot until the next one opens.
func (n *Node) proveSlots(ctx context.Context) {
	var next uint64
	for {
		position, err := n.config.Replica.Await(ctx, func(p replica.Position) bool {
			return p.Head != nil && p.State.Size() >= next
		})
		if err != nil {
			return
		}
		next = position.State.Size() + 1
		r := &round{node: n, state: position.State, began: time.Now(), accepted: map[ledger.DealID]bool{}}
		open, seal := context.WithCancel(ctx)
		var group sync.WaitGroup
		group.Go(func() { r.run(open) })
		_, _ = n.awaitSize(ctx, next) // the round ends with ctx too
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

// run makes the proofs and delivers them until ctx ends, which it does when the slot is sealed.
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
	n.recordRound(r.result(len(deals), proving))
}

// result sums up a round whose goroutines have all ended.
func (r *round) result(deals int, proving time.Duration) Round {
	result := Round{Slot: r.state.Size(), Deals: deals, Accepted: len(r.accepted), Latency: r.latency, Proving: proving}
	for id := range r.accepted {
		if !schemeOf(r.state.Deal(id)).verifiable() {
			result.Recorded++
		}
	}
	if result.Accepted < result.Deals && r.problem != nil {
		result.Problem = r.problem.Error()
	}
	return result
}

// recordRound makes a round part of the node's status. It logs only the first of a run of problems.
func (n *Node) recordRound(result Round) {
	if result.Problem != "" && n.round.Get().Problem == "" {
		n.config.Log.Warn("a slot went unanswered", "slot", result.Slot, "problem", result.Problem)
	}
	n.round.Set(result)
	n.proven.Add(uint64(result.Accepted - result.Recorded))
	n.recorded.Add(uint64(result.Recorded))
}

// answerAll makes every proof, and returns how long that took.
func (r *round) answerAll(ctx context.Context, deals []*ledger.Deal) time.Duration {
	n := r.node
	seed := r.state.Seed()
	began := time.Now()
	n.proving.Set(true)
	defer n.proving.Set(false)
	var loadDone atomic.Int64
	parallel.Each(len(deals), provers(), func(i int) {
		r.answer(ctx, deals[i], seed)
		if ctx.Err() == nil {
			loadDone.Add(int64(n.room.load(deals[i])))
		}
	})
	took := time.Since(began)
	n.room.measured(timing{took: took, load: int(loadDone.Load())}, ctx.Err() != nil)
	return took
}

// answer makes one deal's proof, and queues it for delivery.
func (r *round) answer(ctx context.Context, deal *ledger.Deal, seed tree.Hash) {
	proof, err := r.node.prove(ctx, deal, seed)
	if ctx.Err() != nil {
		err = errors.New("the slot was sealed before its proof was ready")
	}
	if err != nil {
		r.noteDealProblem(fmt.Errorf("deal %s: %w", deal.ID.Short(), err))
		return
	}
	r.answers.Update(func(answers []p2p.Answer) []p2p.Answer {
		return append(answers, p2p.Answer{Deal: deal.ID, Proof: proof})
	})
}

// noteDealProblem makes a deal's own problem the one that the round reports.
func (r *round) noteDealProblem(problem error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.problem = problem
}

// noteDeliveryProblem keeps a failed delivery, unless the round has a problem to report already.
func (r *round) noteDeliveryProblem(problem error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.problem == nil {
		r.problem = problem
	}
}

func (r *round) noteAccepted(deal ledger.DealID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.accepted[deal] {
		r.accepted[deal] = true
		r.latency = time.Since(r.began)
	}
}

// deliver sends the answers to one time node as they come. It sends them all
// again from time to time: the time node holds them only in memory.
func (r *round) deliver(ctx context.Context, to ledger.Identity, member bool) {
	resendEvery := max(r.node.genesis.Period()/4, 100*time.Millisecond)
	pauses := backoff.ExponentialBackOff{
		InitialInterval: 25 * time.Millisecond,
		Multiplier:      2,
		MaxInterval:     min(resendEvery, 10*time.Second),
	}
	retryLater := func(err error) {
		if ctx.Err() == nil {
			r.noteDeliveryProblem(fmt.Errorf("time node %s: %w", to.Short(), err))
			latest.Sleep(ctx, pauses.NextBackOff())
		}
	}
	sent := 0
	for ctx.Err() == nil {
		answers, changed := r.answers.Watch()
		if sent < len(answers) {
			batch := p2p.FirstAnswers(answers[sent:])
			if err := r.send(ctx, to, batch, member); err != nil {
				retryLater(err)
				continue
			}
			sent += len(batch)
			continue
		}
		// Even with nothing to send, the connection brings the next head soonest.
		if err := r.node.config.Host.Connect(ctx, to); err != nil {
			retryLater(err)
			continue
		}
		hasNewAnswers := latest.Changed(ctx, resendEvery, changed)
		if !hasNewAnswers {
			sent = 0
		}
	}
}

// send gives a time node some answers. Only a member of the roster can accept or reject them.
func (r *round) send(ctx context.Context, to ledger.Identity, batch []p2p.Answer, member bool) error {
	request := p2p.Answers{Slot: r.state.Size(), Answers: batch}
	rejections, err := p2p.Call(ctx, r.node.config.Host, to, p2p.MethodAnswer, request)
	if err != nil || !member {
		return err
	}
	for _, answer := range batch {
		at := slices.IndexFunc(rejections, func(x p2p.Rejection) bool { return x.Deal == answer.Deal })
		if at < 0 {
			r.noteAccepted(answer.Deal)
			continue
		}
		r.noteDealProblem(fmt.Errorf("deal %s was rejected: %.200q", answer.Deal.Short(), rejections[at].Reason))
	}
	return nil
}

// deliverToSuccessors serves time nodes outside the roster once the slot is
// overdue. After a handover one of them seals it, and nobody should miss it.
func (r *round) deliverToSuccessors(ctx context.Context, group *sync.WaitGroup) {
	host := r.node.config.Host
	period := r.node.genesis.Period()
	served := slices.Clone(r.state.Members())
	overdue := r.state.Last().Time().Add(2 * period)
	wait := min(overdue.Sub(host.Now()), 2*period)
	for latest.Sleep(ctx, wait) {
		for _, peer := range host.Peers() {
			isSuccessor := peer.Role == p2p.RoleTime && !slices.Contains(served, peer.ID)
			if isSuccessor && len(served) < 2*ledger.MaxTimeNodes {
				served = append(served, peer.ID)
				group.Go(func() { r.deliver(ctx, peer.ID, false) })
			}
		}
		wait = period / 8
	}
}
