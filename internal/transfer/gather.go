package transfer

import (
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/lanes"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/proofs/por"
)

// A stripe that waits looks for a better node soon, and then ever less often.
const firstRethink, longestRethink = 25 * time.Millisecond, time.Second

// A gathering is one attempt at the chunks of a stripe.
type gathering struct {
	*Fetcher
	target  *stripe.Stripe
	needed  int
	columns []int // not yet asked for
	out     []lanes.Turn
	results chan gathered
}

type gathered struct {
	turn  lanes.Turn
	shard []byte
	err   error
}

// gather fills shards until there are enough. It asks for another column whenever one fails or is
// overdue, and returns the failures, by column, only if they leave too few. It calls underWay once it has asked for enough.
func (f *Fetcher) gather(ctx context.Context, s *stripe.Stripe, shards [][]byte, underWay func()) map[int]error {
	g := &gathering{Fetcher: f, target: s, needed: f.Code.Data, results: make(chan gathered, len(shards))}
	for column, shard := range shards {
		if shard == nil {
			g.columns = append(g.columns, column)
		} else {
			g.needed--
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	began, tick := time.Now(), time.NewTimer(firstRethink)
	defer tick.Stop()
	failures := map[int]error{}
	for g.needed > 0 && ctx.Err() == nil {
		// Even a stripe that cannot be completed is heard out, to learn whether it is lost.
		if len(g.out)+len(g.columns) == 0 || f.beyondRepair(failures) {
			return failures
		}
		room := f.board.Changed()
		if g.ask(ctx) {
			underWay()
			room = nil
		}
		select {
		case <-room:
		case <-tick.C:
			tick.Reset(min(max(time.Since(began)/2, firstRethink), longestRethink))
		case r := <-g.results:
			g.out = slices.DeleteFunc(g.out, func(turn lanes.Turn) bool { return turn.Column == r.turn.Column })
			if r.err != nil {
				failures[r.turn.Column] = r.err
			} else {
				shards[r.turn.Column] = r.shard
				g.needed--
			}
		}
	}
	return nil
}

// ask makes the requests that the lanes allow, and reports whether enough are out.
func (g *gathering) ask(ctx context.Context) bool {
	now, timely := time.Now(), 0
	for _, turn := range g.out {
		if !g.board.Overdue(turn, now) {
			timely++
		}
	}
	for ; timely < g.needed; timely++ {
		take := g.board.Take
		if len(g.out) >= g.needed {
			take = g.board.TakeIdle
		}
		turn, ok := take(g.columns, now)
		if !ok {
			break
		}
		g.out, g.columns = append(g.out, turn), slices.DeleteFunc(g.columns, func(column int) bool { return column == turn.Column })
		go func() { g.results <- g.fetch(ctx, turn) }()
	}
	return len(g.out) >= g.needed || len(g.columns) == 0
}

// fetch ends early if the stripe was completed without this chunk.
func (g *gathering) fetch(ctx context.Context, turn lanes.Turn) gathered {
	shard, err := g.chunk(ctx, g.target, turn.Column)
	switch now := time.Now(); {
	case err == nil:
		g.board.Served(turn, len(shard) >= por.ChunkSize/4, now)
	case ctx.Err() == nil:
		g.board.Failed(turn, now)
	default:
		g.board.Dropped(turn, now)
	}
	return gathered{turn, shard, err}
}
