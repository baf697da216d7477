// Package latest is how goroutines wait: for a value to change, or for time to pass.
package latest

import (
	"context"
	"math"
	"sync"
	"time"
)

// A Value is the newest of a series of immutable values. Its zero value holds T's.
type Value[T any] struct {
	mu      sync.Mutex // guards the fields below
	value   T
	changed chan struct{}
}

// Get returns the current value.
func (v *Value[T]) Get() T {
	value, _ := v.Watch()
	return value
}

// Watch returns the current value and a channel that closes when it is replaced.
func (v *Value[T]) Watch() (T, <-chan struct{}) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.changed == nil {
		v.changed = make(chan struct{})
	}
	return v.value, v.changed
}

// Set replaces the value.
func (v *Value[T]) Set(value T) { v.Update(func(T) T { return value }) }

// Update replaces the value with a function of it, in one step.
func (v *Value[T]) Update(next func(T) T) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.value = next(v.value)
	if v.changed != nil {
		close(v.changed)
		v.changed = nil
	}
}

// Await returns the first value that satisfies ready, or the last one seen and an error when ctx ends.
func (v *Value[T]) Await(ctx context.Context, ready func(T) bool) (T, error) {
	for {
		value, changed := v.Watch()
		if ready(value) {
			return value, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return value, ctx.Err()
		}
	}
}

// Sleep waits for d, and reports false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	Changed(ctx, d, nil)
	return ctx.Err() == nil
}

// Every calls do in the background after each pause of d. stop ends do's context, and waits for it.
func Every(ctx context.Context, d time.Duration, do func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() {
		for Sleep(ctx, d) {
			do(ctx)
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// Changed waits up to d for changed to close or deliver, and reports whether it did.
func Changed(ctx context.Context, d time.Duration, changed <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-changed:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}

// Forever sets no time limit on Changed.
const Forever time.Duration = math.MaxInt64
