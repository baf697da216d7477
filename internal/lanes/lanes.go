// Package lanes decides which storage node is asked for a stripe's next chunk, and when.
//
// Each node has a lane, with room for about two seconds of its own pace. That fills
// every link and keeps the queues on it short. A chunk is asked of a second node only
// if it is far later than is usual and that node has nothing to do, so that such
// requests never compete with useful ones.
package lanes

import (
	"sync"
	"time"
)

const (
	// depth is how much of a node's time is booked ahead, in at most maxRoom chunks.
	depth, maxRoom = 2 * time.Second, 64
	// minOverdue is the least wait before a chunk counts as late.
	minOverdue = 200 * time.Millisecond
	// decodeCost keeps a fast restore on the data columns, which need no decoding.
	decodeCost = 50 * time.Millisecond
	// A node that fails is avoided for firstRest, and twice as long each further time.
	firstRest, longestRest = 2 * time.Second, 5 * time.Minute
)

// A Board holds the lanes of one volume. It is safe for concurrent use.
type Board struct {
	data  int
	lanes []*lane // by column; the columns of one node share a lane

	mu      sync.Mutex    // guards the fields below, and the lanes
	usual   time.Duration // how long the slower of the recent chunks took
	changed chan struct{}
}

type lane struct {
	out, done int
	perChunk  time.Duration
	active    time.Time // when a chunk last came, or the lane ceased to be idle
	rest      time.Duration
	restUntil time.Time
}

// New returns a board for columns on these nodes, of which the first data need no decoding.
func New[Node comparable](holders []Node, data int) *Board {
	b, lanes := &Board{data: data, changed: make(chan struct{})}, map[Node]*lane{}
	for _, node := range holders {
		if lanes[node] == nil {
			lanes[node] = &lane{}
		}
		b.lanes = append(b.lanes, lanes[node])
	}
	return b
}

// Avoid makes a column's node the last choice, until it serves a chunk.
func (b *Board) Avoid(column int, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.lanes[column].rest, b.lanes[column].restUntil = longestRest, now.Add(longestRest)
}

// Changed returns a channel that closes when the next turn ends.
func (b *Board) Changed() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.changed
}

// room starts at one chunk, and doubles with each round trip.
func (l *lane) room() int { return min(1+l.done, maxRoom, 1+int(depth/max(l.perChunk, 1))) }

// wait estimates when a further chunk would come.
func (l *lane) wait(now time.Time) time.Duration {
	perChunk, quiet := l.perChunk, now.Sub(l.active)
	if l.out > 0 {
		perChunk = max(perChunk, quiet)
	} else {
		perChunk = max(0, perChunk-quiet/8) // so that a node that was slow gets another chance
	}
	return max(0, l.restUntil.Sub(now)) + time.Duration(l.out+1)*perChunk
}

// A Turn is one request for a chunk. It ends with Served, Failed or Dropped.
type Turn struct {
	Column int
	began  time.Time
	ahead  int
}

// Take returns the column whose chunk would come soonest, unless its lane is full.
func (b *Board) Take(columns []int, now time.Time) (Turn, bool) { return b.take(columns, now, false) }

// TakeIdle is Take among the nodes with nothing to do. It is for a chunk that is Overdue.
func (b *Board) TakeIdle(columns []int, now time.Time) (Turn, bool) {
	return b.take(columns, now, true)
}

func (b *Board) take(columns []int, now time.Time, idle bool) (Turn, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	best, soonest := -1, time.Duration(0)
	for _, column := range columns {
		wait := b.lanes[column].wait(now)
		if column >= b.data {
			wait += decodeCost
		}
		if (best < 0 || wait < soonest) && (!idle || b.lanes[column].out == 0) {
			best, soonest = column, wait
		}
	}
	if best < 0 || b.lanes[best].out >= b.lanes[best].room() {
		return Turn{}, false
	}
	l := b.lanes[best]
	if l.out++; l.out == 1 {
		l.active = now
	}
	return Turn{Column: best, began: now, ahead: l.out - 1}, true
}

// Overdue reports whether a chunk is far later than is usual.
func (b *Board) Overdue(t Turn, now time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.overdue(t, now)
}

func (b *Board) overdue(t Turn, now time.Time) bool {
	return now.Sub(t.began) >= max(minOverdue, 4*b.usual)
}

// Served ends a turn whose chunk came. Only a large one shows the node's pace.
func (b *Board) Served(t Turn, large bool, now time.Time) {
	b.end(t, func(l *lane) {
		took := now.Sub(t.began)
		b.usual = max(took, b.usual-(b.usual-took)/16)
		if l.active, l.rest, l.restUntil = now, 0, (time.Time{}); !large {
			return
		}
		sample := took / time.Duration(t.ahead+1)
		l.done++
		l.perChunk += (sample - l.perChunk) / time.Duration(min(l.done, 4))
	})
}

// Failed ends a turn whose node did not serve it.
func (b *Board) Failed(t Turn, now time.Time) { b.end(t, func(l *lane) { l.penalize(now) }) }

// Dropped ends a turn whose chunk is no longer needed.
func (b *Board) Dropped(t Turn, now time.Time) {
	b.end(t, func(l *lane) {
		if b.overdue(t, now) {
			l.penalize(now)
		}
	})
}

// penalize counts the turns that one fault ends together as one.
func (l *lane) penalize(now time.Time) {
	if l.done = 0; l.restUntil.Sub(now) <= l.rest/2 {
		l.rest = min(max(2*l.rest, firstRest), longestRest)
		l.restUntil = now.Add(l.rest)
	}
}

func (b *Board) end(t Turn, learn func(*lane)) {
	b.mu.Lock()
	defer b.mu.Unlock()
	l := b.lanes[t.Column]
	l.out--
	learn(l)
	close(b.changed)
	b.changed = make(chan struct{})
}
