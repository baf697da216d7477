package history

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// A Follower is a volume's blobs, from the newest version that it has had to open.
// When pruning has moved a blob, and the nodes have freed its old stripe, it looks the blob up again.
type Follower struct {
	reopen func(context.Context) (*History, error)

	mu      sync.Mutex // guards current, and is held while the next is opened
	current *History
	first   *History
}

// Follow returns a follower of h. reopen opens the newest version.
func Follow(h *History, reopen func(context.Context) (*History, error)) *Follower {
	return &Follower{reopen: reopen, current: h, first: h}
}

// maxReopenings bounds the versions that one blob is sought in.
const maxReopenings = 5

var errForgotten = fmt.Errorf("%w any more, since the volume changed while it was read, and this snapshot is no longer kept", stripe.ErrUnrecoverable)

// after returns the version to use, which is not stale.
func (f *Follower) after(ctx context.Context, stale *History) (*History, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.current == stale {
		next, err := f.reopen(ctx)
		if err != nil {
			return nil, err
		}
		f.current = next
	}
	return f.current, nil
}

func (f *Follower) finish(ctx context.Context, h *History, id snapshot.ID, wait func() ([]byte, error)) ([]byte, error) {
	data, err := wait()
	for tries := 0; errors.Is(err, stripe.ErrSuperseded) && tries < maxReopenings; tries++ {
		var next *History
		if next, err = f.after(ctx, h); err == nil {
			h = next
			data, err = h.Blobs.Get(ctx, id)
		}
	}
	if h != f.first && errors.Is(err, stripe.ErrDropped) {
		return nil, errForgotten
	}
	return data, err
}

// Get implements snapshot.Source.
func (f *Follower) Get(ctx context.Context, id snapshot.ID) ([]byte, error) {
	h, _ := f.after(ctx, nil) // no version is nil, so none is opened
	return f.finish(ctx, h, id, func() ([]byte, error) { return h.Blobs.Get(ctx, id) })
}

// Prefetch implements snapshot.Source.
func (f *Follower) Prefetch(ctx context.Context, id snapshot.ID) func() ([]byte, error) {
	h, _ := f.after(ctx, nil)
	wait := h.Blobs.Prefetch(ctx, id)
	return func() ([]byte, error) { return f.finish(ctx, h, id, wait) }
}
