package p2p

import (
	"context"
	"math"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/storna/storna/internal/plumbing/latest"
)

// Rates limit a host's bulk transfers, in bytes a second. 0 is no limit.
// Answers, heads and the time nodes' own traffic are exempt.
type Rates struct{ Upload, Download uint64 }

// A pace holds one direction of all bulk transfers to a rate. Without a limiter it holds nothing back.
type pace struct {
	limiter *rate.Limiter
	// piece is small, so that each of many streams keeps moving.
	piece int
}

var unpaced = pace{piece: math.MaxInt}

func newPace(perSecond uint64) pace {
	if perSecond == 0 {
		return unpaced
	}
	piece := int(min(max(perSecond/32, 256), maxBurst))
	burst := max(2*piece, int(min(perSecond/16, math.MaxInt32)))
	return pace{limiter: rate.NewLimiter(rate.Limit(perSecond), burst), piece: piece}
}

// each passes data to move piece by piece, each in its turn.
func (p pace) each(ctx context.Context, data []byte, move func([]byte) error) error {
	for len(data) > 0 {
		piece := data[:min(len(data), p.piece)]
		if p.limiter != nil {
			turn := p.limiter.ReserveN(time.Now(), len(piece))
			if !latest.Sleep(ctx, turn.Delay()) {
				return ctx.Err()
			}
		}
		if err := move(piece); err != nil {
			return err
		}
		data = data[len(piece):]
	}
	return nil
}

const (
	// lateAfter is how long an answer may be under way before it gets the link to itself.
	lateAfter = time.Second
	// maxGiveWay bounds one chunk's wait, within its receiver's timeout.
	maxGiveWay = 10 * time.Second
)

// A precedence has bulk transfers give way to answers that are late. The fault may lie with
// a time node, so they do that for only an eighth of each period.
type precedence struct {
	period time.Duration
	late   latest.Value[lateness]
}

type lateness struct {
	answers int
	since   time.Time // of the first one in this period
}

// claim counts an answer as late from lateAfter on, until release is called.
func (p *precedence) claim() (release func()) {
	done := make(chan struct{})
	var counted sync.WaitGroup
	counted.Go(func() {
		if !latest.Changed(context.Background(), lateAfter, done) {
			p.count(1)
			<-done
			p.count(-1)
		}
	})
	return func() {
		close(done)
		counted.Wait()
	}
}

func (p *precedence) count(answers int) {
	p.late.Update(func(l lateness) lateness {
		l.answers += answers
		if answers > 0 && time.Since(l.since) > p.period {
			l.since = time.Now()
		}
		return l
	})
}

// giveWay waits while an answer is late, within the bounds.
func (p *precedence) giveWay(ctx context.Context) {
	l := p.late.Get()
	if l.answers == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, min(maxGiveWay, p.period/8-time.Since(l.since)))
	defer cancel()
	_, _ = p.late.Await(ctx, func(l lateness) bool { return l.answers == 0 }) // either way, the transfer goes on
}
