package history

import (
	"context"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A Fallback asks a second source for whatever the first fails on. Blobs are named by their contents, so either will do.
type Fallback struct{ First, Second snapshot.Source }

// Get implements snapshot.Source.
func (f Fallback) Get(ctx context.Context, id snapshot.ID) ([]byte, error) {
	data, err := f.First.Get(ctx, id)
	return f.after(ctx, id, data, err)
}

// Prefetch implements snapshot.Source.
func (f Fallback) Prefetch(ctx context.Context, id snapshot.ID) func() ([]byte, error) {
	wait := f.First.Prefetch(ctx, id)
	return func() ([]byte, error) {
		data, err := wait()
		return f.after(ctx, id, data, err)
	}
}

func (f Fallback) after(ctx context.Context, id snapshot.ID, data []byte, err error) ([]byte, error) {
	if err != nil && ctx.Err() == nil {
		if data, failed := f.Second.Get(ctx, id); failed == nil {
			return data, nil
		}
	}
	return data, err
}

// A Lazy source opens its version when it is first read.
type Lazy struct {
	Open func(context.Context) (*History, error)

	mu     latest.Turn // guards opened, and is held while it is
	opened *History
}

// Get implements snapshot.Source.
func (l *Lazy) Get(ctx context.Context, id snapshot.ID) ([]byte, error) {
	h, err := l.history(ctx)
	if err != nil {
		return nil, err
	}
	return h.Blobs.Get(ctx, id)
}

// Prefetch implements snapshot.Source.
func (l *Lazy) Prefetch(ctx context.Context, id snapshot.ID) func() ([]byte, error) {
	h, err := l.history(ctx)
	if err != nil {
		return func() ([]byte, error) { return nil, err }
	}
	return h.Blobs.Prefetch(ctx, id)
}

func (l *Lazy) history(ctx context.Context) (_ *History, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.opened == nil {
		l.opened, err = l.Open(ctx)
	}
	return l.opened, err
}
