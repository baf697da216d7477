package replica

import (
	"context"
	"math"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
)

const (
	// newcomerSlots is the longest ledger that a new node with bounded history
	// takes in full. Of a longer one it takes the outlines, and proofs from then on.
	newcomerSlots = 1024
	// batchSlots bounds the checking and writing done in one step.
	batchSlots = 64
)

// archive brings the store up to the tracked head, and prunes it.
func (r *Replica) archive(ctx context.Context) {
	for failures := 0; ctx.Err() == nil; {
		target, changed := r.position.Watch()
		if target.Head == nil || r.hasStored(target.Head) {
			latest.Changed(ctx, latest.Forever, changed)
			continue
		}
		err := r.archiveSome(ctx, target)
		if err == nil && r.Keep > 0 && target.Head.Size > r.Keep {
			err = r.Store.Prune(target.Head.Size - r.Keep)
		}
		if err == nil {
			failures = 0
			r.fail(nil)
			continue
		}
		// A peer that is a moment behind is no cause for alarm.
		failures++
		if failures >= 3 && ctx.Err() == nil {
			r.fail(err)
		}
		latest.Sleep(ctx, r.retryPause())
	}
}

// hasStored reports whether the store has that head, or a newer one.
func (r *Replica) hasStored(head *ledger.Head) bool {
	stored := r.Store.View().Head
	return stored != nil && stored.Compare(head) >= 0
}

// archiveSome stores the next batch of slots, as outlines if they are older than the node keeps.
func (r *Replica) archiveSome(ctx context.Context, target Position) error {
	view, head := r.Store.View(), target.Head
	size := view.State.Size()
	if size >= head.Size {
		return r.Store.Append(archive.Batch{Head: head})
	}
	request, behind := archive.RunRequest{Count: batchSlots}, head.Size-size
	switch {
	case r.Keep == 0:
	case view.FirstFull == size && behind > newcomerSlots:
		request = archive.RunRequest{Count: uint32(min(behind-1, math.MaxUint32)), OutlinesOnly: true}
	case behind > r.Keep:
		request = archive.RunRequest{Count: uint32(min(behind-r.Keep, math.MaxUint32)), OutlinesOnly: true}
	}
	return r.fetch(ctx, target, view.State, request, func(slots []ledger.Slot) error {
		slots = slots[:min(len(slots), int(request.Count))]
		return r.Store.Append(archive.Batch{Slots: slots, OutlinesOnly: request.OutlinesOnly, Head: head})
	})
}
