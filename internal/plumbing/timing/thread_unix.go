//go:build linux || darwin || freebsd

package timing

import (
	"time"

	"golang.org/x/sys/unix"
)

// sampleTime is short enough to fit between a neighbour's bursts.
const sampleTime = 2 * time.Millisecond

// threadTime returns how long the calling thread has run.
func threadTime() (time.Duration, error) {
	var now unix.Timespec
	err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now)
	return time.Duration(now.Nano()), err
}
