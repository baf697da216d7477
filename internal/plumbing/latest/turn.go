package latest

import (
	"sync"
)

// A Turn is a mutex for work that waits on the network. A goroutine that waits for it blocks on a channel, so that a
// test's simulated clock goes on meanwhile, which it does not for a sync.Mutex. The zero value is ready.
type Turn struct {
	once  sync.Once
	taken chan struct{}
}

// Lock waits for the turn.
func (t *Turn) Lock() {
	t.once.Do(func() { t.taken = make(chan struct{}, 1) })
	t.taken <- struct{}{}
}

// Unlock passes the turn on.
func (t *Turn) Unlock() { <-t.taken }

// Once is sync.OnceValue for work that waits on the network.
func Once[T any](work func() T) func() T {
	var turn Turn
	var value T
	var done bool
	return func() T {
		turn.Lock()
		defer turn.Unlock()
		if !done {
			value, done = work(), true
		}
		return value
	}
}
