// Package parallel spreads a loop over goroutines.
package parallel

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// Each calls do(0) to do(n-1) on up to workers goroutines, or on one per core
// if workers is 0, and returns when all calls have.
func Each(n, workers int, do func(i int)) {
	if workers <= 0 {
		workers = runtime.GOMAXPROCS(0)
	}
	var next atomic.Int64
	drain := func() {
		for i := int(next.Add(1)) - 1; i < n; i = int(next.Add(1)) - 1 {
			do(i)
		}
	}
	var group sync.WaitGroup
	for range min(workers, n) - 1 {
		group.Go(drain)
	}
	drain()
	group.Wait()
}

// Try is Each for calls that can fail. It returns each call's error.
func Try(n, workers int, do func(i int) error) []error {
	errs := make([]error, n)
	Each(n, workers, func(i int) { errs[i] = do(i) })
	return errs
}

// First returns the first error that is not nil.
func First(errs []error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}
