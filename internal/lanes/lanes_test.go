package lanes

import (
	"slices"
	"testing"
	"time"
)

var epoch = time.Unix(1e9, 0)

// A request is one chunk in a simulated network, where each node sends its chunks one after another.
type request struct {
	turn Turn
	due  time.Time
}

// restore fetches stripes of four chunks from nodes that take these times for each, with no second requests.
// It returns how long that took, the chunks of each column, and the longest that any chunk took.
func restore(stripes int, perChunk ...time.Duration) (took time.Duration, counts []int, longest time.Duration) {
	all := []int{0, 1, 2, 3, 4, 5}
	b, now, free := New(all, 4), epoch, make([]time.Time, len(all))
	var out []request
	advance := func() {
		now = now.Add(time.Millisecond)
		out = slices.DeleteFunc(out, func(r request) bool {
			if r.due.After(now) {
				return false
			}
			b.Served(r.turn, true, now)
			longest = max(longest, now.Sub(r.turn.began))
			return true
		})
	}
	counts = make([]int, len(all))
	for range stripes {
		for columns := slices.Clone(all); len(columns) > 2; {
			turn, ok := Turn{}, false
			if len(out) < 64 {
				turn, ok = b.Take(columns, now)
			}
			if !ok {
				advance()
				continue
			}
			c := turn.Column
			if free[c].Before(now) {
				free[c] = now
			}
			free[c] = free[c].Add(perChunk[c])
			out, columns = append(out, request{turn, free[c]}), slices.DeleteFunc(columns, func(other int) bool { return other == c })
			counts[c]++
		}
	}
	for len(out) > 0 {
		advance()
	}
	return now.Sub(epoch), counts, longest
}

func TestSlowNodesAreAllKeptBusyBehindShortQueues(t *testing.T) {
	const s, stripes = time.Second, 120
	for _, perChunk := range [][]time.Duration{
		{s, s, s, s, s, s}, {s / 10, s / 10, s / 10, s / 10, s / 10, s / 10}, {4 * s, 4 * s, 4 * s, 4 * s, 4 * s, 4 * s}, {3 * s, 2 * s, s, s, s, s},
	} {
		var chunksPerSecond float64
		for _, d := range perChunk {
			chunksPerSecond += 1 / d.Seconds()
		}
		took, counts, longest := restore(stripes, perChunk...)
		if share := 4 * stripes / took.Seconds() / chunksPerSecond; share < 0.9 || longest > depth+2*slices.Max(perChunk) {
			t.Errorf("%v: %.2f of their sum, from %v, and a chunk took %v", perChunk, share, counts, longest)
		}
	}
}

func TestFastNodesServeTheDataColumns(t *testing.T) {
	const ms = time.Millisecond
	if _, counts, _ := restore(1000, ms, ms, ms, ms, ms, ms); counts[4]+counts[5] > 0 {
		t.Errorf("parity was fetched: %v", counts)
	}
	if _, counts, _ := restore(1000, time.Second, ms, ms, ms, ms, ms); counts[0] > 2 {
		t.Errorf("one slow node held up many stripes: %v", counts)
	}
}

func TestASecondRequestNeverCompetes(t *testing.T) {
	b := New([]string{"a", "b", "a"}, 1)
	first, _ := b.Take([]int{0}, epoch)
	other, _ := b.Take([]int{1}, epoch)
	now := epoch.Add(6 * time.Second)
	if _, ok := b.TakeIdle([]int{1, 2}, now); ok || !b.Overdue(first, now) {
		t.Error("a node that is busy was asked as well")
	}
	if b.Served(other, true, now); b.Overdue(first, now.Add(6*time.Second)) {
		t.Error("a chunk is overdue at twice the usual time")
	}
	now = now.Add(time.Minute)
	if second, ok := b.TakeIdle([]int{1, 2}, now); !b.Overdue(first, now) || !ok || second.Column != 1 {
		t.Errorf("a silent node was not worked around: %+v", second)
	}
}

func TestAFailedNodeIsTriedEverMoreRarely(t *testing.T) {
	b, tries := New([]int{0, 1}, 1), 0
	for now := epoch; now.Before(epoch.Add(10 * time.Minute)); now = now.Add(10 * time.Millisecond) {
		if turn, _ := b.Take([]int{0, 1}, now); turn.Column == 0 {
			tries++
			b.Failed(turn, now)
		} else {
			b.Served(turn, true, now)
		}
	}
	if tries < 5 || tries > 12 {
		t.Errorf("%d tries in ten minutes", tries)
	}
}
