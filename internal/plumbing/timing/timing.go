// Package timing measures work, so that it can be sized to a duration.
package timing

import (
	"slices"
	"time"
)

// Median returns the median time of some runs.
func Median(runs int, run func() error) (time.Duration, error) {
	times := make([]time.Duration, runs)
	for i := range times {
		began := time.Now()
		if err := run(); err != nil {
			return 0, err
		}
		times[i] = max(time.Since(began), 1)
	}
	slices.Sort(times)
	return times[runs/2], nil
}
