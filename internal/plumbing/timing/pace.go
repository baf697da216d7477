package timing

import (
	"runtime"
	"slices"
	"time"
)

// Pace returns how long a short run takes on a core of its own, even if the
// machine is busy. It spends about budget of the core's time on finding out.
func Pace(budget time.Duration, run func() error) (time.Duration, error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	return pace(threadTime, budget, run)
}

// The thread's clock leaves out other programs' turns, but not a busy sibling
// hyperthread, nor always a hypervisor's other guests. Those come and go and only
// ever slow a sample, so pace goes by the fastest tenth. The very fastest would
// be a burst that the core cannot keep up.
func pace(clock func() (time.Duration, error), budget time.Duration, run func() error) (time.Duration, error) {
	var samples []time.Duration
	for spent := time.Duration(0); spent < budget || len(samples) == 0; {
		began, err := clock()
		var runs, took time.Duration
		for ; err == nil && took < sampleTime; runs++ {
			if err = run(); err == nil {
				took, err = clock()
				took -= began
			}
		}
		if err != nil {
			return 0, err
		}
		samples, spent = append(samples, max(took/runs, 1)), spent+took
	}
	slices.Sort(samples)
	return samples[len(samples)/10], nil
}
