package timenode

import (
	"context"
	"errors"
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
)

// maxAttempts bounds the bad proofs verified per deal and slot.
const maxAttempts = 3

// An intake verifies the answers for the open slot as they come.
type intake struct {
	store *archive.Store
	cores chan struct{} // a token per core that the work leaves free

	mu    sync.Mutex // guards round
	round *round
}

type round struct {
	state     *ledger.State
	providers map[ledger.Identity]bool
	checking  latest.Value[int] // requests being verified

	mu       sync.Mutex // guards the fields below
	verified map[ledger.DealID][]byte
	attempts map[ledger.DealID]int
}

func newIntake(s *archive.Store) *intake {
	return &intake{store: s, cores: make(chan struct{}, max(1, runtime.GOMAXPROCS(0)-1))}
}

func (in *intake) current() *round {
	in.mu.Lock()
	defer in.mu.Unlock()
	if state := in.store.View().State; in.round == nil || in.round.state.Size() != state.Size() {
		in.round = &round{state: state, providers: map[ledger.Identity]bool{}, verified: map[ledger.DealID][]byte{}, attempts: map[ledger.DealID]int{}}
		for _, deal := range state.Deals() {
			in.round.providers[deal.Terms.Provider] = true
		}
	}
	return in.round
}

func (in *intake) allow(from ledger.Identity) error {
	if !in.current().providers[from] {
		return p2p.Denied.Errorf("only a storage node with a deal in force may answer")
	}
	return nil
}

func (in *intake) receive(ctx context.Context, from ledger.Identity, request p2p.Answers) ([]p2p.Rejection, error) {
	if len(request.Answers) > p2p.MaxAnswers {
		return nil, p2p.Invalid.Errorf("send at most %d answers at a time", p2p.MaxAnswers)
	}
	// The head may have reached the storage node before its slot reached this one.
	behind, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_, _ = in.store.Await(behind, func(v archive.View) bool { return v.State.Size()+1 != request.Slot })
	r := in.current()
	if r.state.Size() != request.Slot {
		return nil, p2p.Conflict.Errorf("slot %d is open, not slot %d", r.state.Size(), request.Slot)
	}
	fresh, rejections := r.sift(from, request.Answers)
	if len(fresh) == 0 {
		return rejections, nil
	}
	r.checking.Update(func(n int) int { return n + 1 })
	defer r.checking.Update(func(n int) int { return n - 1 })
	select {
	case in.cores <- struct{}{}:
		defer func() { <-in.cores }()
	case <-ctx.Done():
		return nil, p2p.Busy.Errorf("the time node is behind with verifying")
	}
	return append(rejections, r.verify(fresh)...), nil
}

// sift returns the answers that need verifying, and rejects those that cannot count.
func (r *round) sift(from ledger.Identity, answers []p2p.Answer) (fresh []p2p.Answer, rejections []p2p.Rejection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, answer := range answers {
		var err error
		switch deal := r.state.Deal(answer.Deal); {
		case deal == nil || deal.Terms.Provider != from:
			err = errors.New("the sender has no such deal in force")
		case r.verified[answer.Deal] != nil:
		case r.attempts[answer.Deal] >= maxAttempts || slices.ContainsFunc(fresh, func(a p2p.Answer) bool { return a.Deal == answer.Deal }):
			err = ledger.RuleProof.Errorf("too many attempts in this slot")
		default:
			fresh = append(fresh, answer)
		}
		if err != nil {
			rejections = append(rejections, p2p.Rejection{Deal: answer.Deal, Reason: err.Error()})
		}
	}
	return fresh, rejections
}

func (r *round) verify(answers []p2p.Answer) (rejections []p2p.Rejection) {
	statements, seed := make([]ledger.Statement, len(answers)), r.state.Seed()
	for i, answer := range answers {
		statements[i] = r.state.Deal(answer.Deal).Statement(r.state.Genesis(), seed, answer.Proof)
	}
	errs := ledger.VerifyProofs(statements, 1)
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, answer := range answers {
		if errs[i] == nil {
			r.verified[answer.Deal] = answer.Proof
			continue
		}
		r.attempts[answer.Deal]++
		rejections = append(rejections, p2p.Rejection{Deal: answer.Deal, Reason: ledger.RuleProof.Errorf("%w", errs[i]).Error()})
	}
	return rejections
}

// settle gives the answers that have arrived up to patience to be verified.
func (in *intake) settle(ctx context.Context, patience time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, _ = in.current().checking.Await(ctx, func(n int) bool { return n == 0 })
}

// awaitRegulars waits, up to patience, for an answer to each deal that did not miss the last slot.
func (in *intake) awaitRegulars(ctx context.Context, patience time.Duration) {
	if patience <= 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	r, absent := in.current(), map[ledger.DealID]bool{}
	if size := r.state.Size(); size > 0 {
		last, _ := in.store.Run(archive.RunRequest{Size: size, From: size - 1, Count: 1}) // without it, every deal is awaited
		for _, slot := range last.Slots {
			for _, entry := range slot.Entries {
				absent[entry.Deal] = entry.Missed()
			}
		}
	}
	lacking := func() bool {
		r.mu.Lock()
		defer r.mu.Unlock()
		return slices.ContainsFunc(r.state.Deals(), func(d *ledger.Deal) bool { return !absent[d.ID] && r.verified[d.ID] == nil })
	}
	for ok := true; ok && lacking(); {
		ok = latest.Sleep(ctx, min(patience/10, time.Second))
	}
}

// verified returns the valid proofs for a slot, if it is the open one.
func (in *intake) verified(slot uint64) map[ledger.DealID][]byte {
	r := in.current()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.state.Size() != slot {
		return nil
	}
	return maps.Clone(r.verified)
}
