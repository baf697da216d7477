package staging

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
)

// Errors of a write that finds no room.
var (
	ErrFull     = errors.New("the gateway's staging is full")
	ErrTooLarge = errors.New("the object is larger than the gateway's staging; raise --staging-size")
)

// maxRecords bounds the memory of the staged writes, since each takes that share of the room beside its bytes.
const maxRecords = 200_000

type room struct {
	limit, perRecord uint64
	patience         time.Duration
	used             latest.Value[uint64]
	waiting          atomic.Int64
}

func newRoom(limit uint64, patience time.Duration) *room {
	return &room{limit: limit, perRecord: max(limit/maxRecords, 1), patience: patience}
}

func (r *room) cost(records int, bytes uint64) uint64 { return uint64(records)*r.perRecord + bytes }

// reserve waits until cost fits. Deletions may go a tenth over, since they can be what lets a stuck update through.
func (r *room) reserve(ctx context.Context, cost uint64, deletes bool) error {
	limit := r.limit
	if deletes {
		limit += limit / 10
	}
	if cost > limit {
		return ErrTooLarge
	}
	take := func() (taken bool) {
		r.used.Update(func(used uint64) uint64 {
			if taken = used+cost <= limit; taken {
				used += cost
			}
			return used
		})
		return taken
	}
	if take() {
		return nil
	}
	r.waiting.Add(1)
	defer r.waiting.Add(-1)
	ctx, cancel := context.WithTimeout(ctx, r.patience)
	defer cancel()
	for {
		if _, err := r.used.Await(ctx, func(used uint64) bool { return used+cost <= limit }); err != nil {
			return fmt.Errorf("%w until the network has taken earlier writes", ErrFull)
		}
		if take() {
			return nil
		}
	}
}

// charge takes room for what is on the disk already.
func (r *room) charge(cost uint64) { r.used.Update(func(used uint64) uint64 { return used + cost }) }

func (r *room) release(cost uint64) { r.used.Update(func(used uint64) uint64 { return used - cost }) }
