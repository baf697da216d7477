package curve

import (
	"runtime"
	"slices"

	"github.com/storna/storna/internal/plumbing/parallel"
)

// maxBatch bounds the memory of a batch, which holds a point per challenged chunk.
const maxBatch = 256

// InBatches groups count statements by key, and shares up to workers cores (all, if 0) among the groups.
func InBatches(count, workers int, keyOf func(int) []byte, verify func(members []int, workers int)) {
	if workers <= 0 {
		workers = runtime.GOMAXPROCS(0)
	}
	var groups [][]int
	groupOf := map[string]int{}
	for i := range count {
		group, ok := groupOf[string(keyOf(i))]
		if !ok {
			group, groups = len(groups), append(groups, nil)
			groupOf[string(keyOf(i))] = group
		}
		groups[group] = append(groups[group], i)
	}
	parallel.Each(len(groups), workers, func(g int) {
		for members := range slices.Chunk(groups[g], maxBatch) {
			verify(members, max(1, workers/len(groups)))
		}
	})
}

// Bisect blames exactly the items that keep a batch from holding.
func Bisect[T any](items []T, holds func([]T) bool, blame func(T)) {
	switch {
	case len(items) == 0 || holds(items):
	case len(items) == 1:
		blame(items[0])
	default:
		Bisect(items[:len(items)/2], holds, blame)
		Bisect(items[len(items)/2:], holds, blame)
	}
}
