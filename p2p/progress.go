package p2p

import (
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/quic-go/quic-go"
)

// ErrInterrupted reports a request whose connection broke or fell silent. Asking again may work.
var ErrInterrupted = errors.New("the connection was interrupted")

type interruption struct{ error }

func (e interruption) Unwrap() []error { return []error{ErrInterrupted, e.error} }

func (e interruption) Error() string { return ErrInterrupted.Error() + " (" + e.error.Error() + ")" }

// A stream may wait behind others, so its deadlines go by what its whole connection moves.
const (
	// leastProgress, in bytes a second, is more than an idle connection's keep-alives.
	leastProgress = 256
	// Bytes that the system has taken leave unseen. Up to maxUnseen of them get time at unseenRate.
	unseenRate, maxUnseen = 4 << 10, 1 << 20
	// However busy its connection is, a message gets only queuedTimeouts, or in bulk maxQueued, and time for its size at slowestRate.
	queuedTimeouts, maxQueued, slowestRate = 3, 10 * time.Minute, 1 << 10
)

func timeFor(bytes, rate int) time.Duration {
	return time.Duration(bytes) * time.Second / time.Duration(rate)
}

// meterOf returns a count of the bytes that a connection has moved, both ways.
func meterOf(conn network.Conn) func() uint64 {
	var socket *bulkSocket
	var datagrams *quic.Conn
	switch {
	case conn.As(&socket):
		return socket.moved.Load
	case conn.As(&datagrams):
		return func() uint64 {
			stats := datagrams.ConnectionStats()
			return stats.BytesSent + stats.BytesReceived
		}
	}
	return func() uint64 { return 0 }
}

// A progress tells a slow stream from a stalled one.
type progress struct {
	moved func() uint64

	mu         sync.Mutex // guards the fields below
	wroteAt    time.Time
	unanswered int // bytes written since the last read
}

func (p *progress) wrote(bytes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.wroteAt = time.Now()
	p.unanswered = min(p.unanswered+bytes, maxUnseen)
}

func (p *progress) answered() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.unanswered = 0
}

// guard runs one read or write, and ends it through setDeadline once it has stalled for timeout, or waited for longest.
// The deadline cannot simply be renewed when it passes: libp2p's streams do not all survive that.
func (p *progress) guard(timeout, longest time.Duration, setDeadline func(time.Time) error, transfer func() error) error {
	var timer *time.Timer
	began := time.Now()
	mark := p.moved() // at the last check
	over := false     // transfer has returned
	expired := false  // the deadline has been set
	p.mu.Lock()
	timer = time.AfterFunc(timeout, func() {
		moved := p.moved()
		p.mu.Lock()
		defer p.mu.Unlock()
		moving := float64(moved-mark) >= leastProgress*timeout.Seconds()
		draining := time.Until(p.wroteAt.Add(timeout + timeFor(p.unanswered, unseenRate)))
		waited := min(time.Since(began), time.Since(p.wroteAt))
		mark = moved
		switch {
		case over:
		case moving && waited < longest:
			timer.Reset(timeout)
		case draining > 0:
			timer.Reset(draining)
		default:
			expired = setDeadline(time.Now()) == nil
		}
	})
	p.mu.Unlock()
	err := transfer()
	p.mu.Lock()
	defer p.mu.Unlock()
	over = true
	stopped := timer.Stop()
	if !stopped && expired {
		_ = setDeadline(time.Time{}) // a stream that is broken fails its next use
	}
	if err != nil {
		return interruption{err}
	}
	return nil
}
