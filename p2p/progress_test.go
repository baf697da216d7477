package p2p

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// waitFor guards a read of size bytes that would take this long, on a connection that moves perSecond.
func waitFor(takes time.Duration, size, written int, perSecond float64) (time.Duration, error) {
	began := time.Now()
	p := progress{moved: func() uint64 { return uint64(time.Since(began).Seconds() * perSecond) }}
	if written > 0 {
		p.wrote(written)
	}
	expired := make(chan struct{})
	err := p.guard(5*time.Second, maxQueued+timeFor(size, slowestRate), func(deadline time.Time) error {
		if !deadline.IsZero() {
			close(expired)
		}
		return nil
	}, func() error {
		select {
		case <-expired:
			return os.ErrDeadlineExceeded
		case <-time.After(takes):
			return nil
		}
	})
	return time.Since(began), err
}

func TestOnlyAStalledStreamTimesOut(t *testing.T) {
	for name, test := range map[string]struct {
		takes         time.Duration
		size, written int
		perSecond     float64
		endsAfter     time.Duration // if it is ended
	}{
		"silent":                       {time.Hour, 5, 0, 0, 5 * time.Second},
		"keep-alives only":             {time.Hour, 5, 0, 10, 5 * time.Second},
		"behind other streams":         {5 * time.Minute, 5, 0, 2000, 0},
		"large and slow":               {3 * time.Hour, 24 << 20, 0, 2400, 0},
		"its request is still leaving": {time.Minute, 5, 400 << 10, 0, 0},
		"silent after a large request": {time.Hour, 5, 400 << 10, 0, 105 * time.Second},
		"never served amid chatter":    {time.Hour, 0, 0, 1e6, maxQueued},
	} {
		synctest.Test(t, func(t *testing.T) {
			took, err := waitFor(test.takes, test.size, test.written, test.perSecond)
			if test.endsAfter == 0 && err != nil || test.endsAfter > 0 && (!errors.Is(err, ErrInterrupted) || took != test.endsAfter) {
				t.Errorf("%s: %v after %v", name, err, took)
			}
		})
	}
}

func TestOtherTrafficDoesNotHideAStuckRequest(t *testing.T) {
	server, caller := pair(t, loopbackTCP)
	stuck := echo
	stuck.Name = "stuck"
	Handle(server, stuck, func(ctx context.Context, _ ledger.Identity, _ []byte) ([]byte, error) { <-ctx.Done(); return nil, nil })
	Handle(server, echo, func(_ context.Context, _ ledger.Identity, request []byte) ([]byte, error) { return request, nil })
	ctx, cancel := context.WithCancel(t.Context())
	var chatter sync.WaitGroup
	chatter.Go(func() {
		for ctx.Err() == nil {
			_, _ = Call(ctx, caller, server.ID(), echo, make([]byte, 1000))
		}
	})
	stuck.Timeout = 100 * time.Millisecond
	if _, err := Call(ctx, caller, server.ID(), stuck, nil); !errors.Is(err, ErrInterrupted) {
		t.Errorf("the server's own timeout came first: %v", err)
	}
	cancel()
	chatter.Wait()
}

func TestConnectionsAreMetered(t *testing.T) {
	for _, listen := range []string{loopbackTCP, "/ip4/127.0.0.1/udp/0/quic-v1"} {
		server, caller := pair(t, listen)
		Handle(server, echo, func(_ context.Context, _ ledger.Identity, request []byte) ([]byte, error) { return request, nil })
		if _, err := Call(t.Context(), caller, server.ID(), echo, make([]byte, 1<<20)); err != nil {
			t.Fatal(err)
		}
		if moved := meterOf(caller.libp2p.Network().Conns()[0])(); moved < 3<<19 {
			t.Errorf("%s: %d bytes", listen, moved)
		}
	}
}

// A trickle brings a kilobyte a second.
type trickle struct{ net.Conn }

func (c trickle) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p[:min(len(p), 1000)])
	time.Sleep(timeFor(n, 1000))
	return n, err
}

// A clearConn stands in for TLS.
type clearConn struct {
	net.Conn
	network.ConnSecurity
}

func muxOver(t *testing.T, conn net.Conn, isServer bool) network.MuxedConn {
	socket := &bulkSocket{Conn: conn}
	muxed := must.Get(newMeteredMuxer().NewConn(must.Get(socket.under(clearConn{Conn: socket}, nil)), isServer, nil))
	t.Cleanup(func() { muxed.Close() })
	return muxed
}

func TestAConnectionOutlastsALatePing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		caller, server := muxOver(t, trickle{near}, false), muxOver(t, far, true)
		time.Sleep(10 * maxSilence) // pings alone keep it open
		must.Get(must.Get(server.OpenStream(t.Context())).Write(make([]byte, por.ChunkSize)))
		if _, err := io.ReadFull(must.Get(caller.AcceptStream()), make([]byte, por.ChunkSize)); err != nil {
			t.Error(err)
		}
		if time.Sleep(maxSilence); caller.IsClosed() || server.IsClosed() {
			t.Error("the connection was closed")
		}
	})
}

func TestASilentConnectionIsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go func() { _, _ = io.Copy(io.Discard, far) }()
		began := time.Now()
		if _, err := muxOver(t, near, false).AcceptStream(); !errors.Is(err, errSilent) || time.Since(began) != maxSilence {
			t.Errorf("%v after %v", err, time.Since(began))
		}
	})
}
