//go:build !linux && !darwin && !freebsd && !windows

package timing

import "time"

// sampleTime is short enough to fit into one turn on a busy core.
const sampleTime = 2 * time.Millisecond

var started = time.Now()

// threadTime falls back on the wall clock.
func threadTime() (time.Duration, error) { return time.Since(started), nil }
