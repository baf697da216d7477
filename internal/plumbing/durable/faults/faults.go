// Package faults fails disk operations one at a time, for tests.
package faults

import (
	"fmt"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/storna/storna/internal/plumbing/durable"
)

// Each runs scenario once for every disk operation that it makes and each way
// of failing it: lost, and kept despite the error. The last run fails nothing.
func Each(t *testing.T, scenario func(t *testing.T, disk durable.Disk)) {
	for target := int64(1); ; target++ {
		var seen atomic.Int64
		for _, kept := range []bool{false, true} {
			seen.Store(0)
			disk := durable.Disk{Intercept: func(operation string, run func() error) error {
				if seen.Add(1) != target {
					return run()
				}
				if kept {
					_ = run()
				}
				return fmt.Errorf("%s: %w", operation, syscall.EIO)
			}}
			t.Run(fmt.Sprintf("operation=%d,kept=%t", target, kept), func(t *testing.T) { scenario(t, disk) })
		}
		if seen.Load() < target {
			if target == 1 {
				t.Fatal("the scenario never touched the disk")
			}
			return
		}
	}
}
