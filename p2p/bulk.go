package p2p

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"

	"github.com/storna/storna/proofs/por"
)

// crypto/tls makes a system call for every 16 KiB record, and each wakes the
// peer. These options move a chunk in one call. The bytes on the wire are
// ordinary TLS and yamux.
func bulkOptions() libp2p.Option {
	return libp2p.ChainOptions(libp2p.Security(libp2ptls.ID, newBulkTLS), libp2p.Muxer(yamux.ID, newMeteredMuxer()))
}

const (
	// writeTimeout is how long a connection may take no byte.
	writeTimeout = 30 * time.Second
	// maxSilence is how long it may bring none. Each side pings twice in that time.
	maxSilence = time.Minute
)

var errSilent = errors.New("the peer has been silent for a minute")

// A meteredMuxer lets streams find the socket under them. That socket also replaces yamux's
// keepalive, which ends a connection whose ping waits behind chunks, however well those are moving.
type meteredMuxer struct{ plain, bulk *yamux.Transport }

func newMeteredMuxer() meteredMuxer {
	plain := *yamux.DefaultTransport
	plain.MaxMessageSize, plain.ConnectionWriteTimeout = maxBurst, writeTimeout
	bulk := plain
	// The pings that measure the round trip go on, and may be late.
	bulk.EnableKeepAlive, bulk.MeasureRTTInterval = false, maxSilence/2
	return meteredMuxer{&plain, &bulk}
}

func (m meteredMuxer) NewConn(conn net.Conn, isServer bool, scope network.PeerScope) (network.MuxedConn, error) {
	bulk, ok := conn.(*bulkConn)
	if !ok {
		return m.plain.NewConn(conn, isServer, scope)
	}
	bulk.socket.watched = true
	muxed, err := m.bulk.NewConn(conn, isServer, scope)
	if err != nil {
		return nil, err
	}
	return meteredConn{muxed, bulk.socket}, nil
}

type meteredConn struct {
	network.MuxedConn
	socket *bulkSocket
}

func (c meteredConn) As(target any) bool {
	socket, ok := target.(**bulkSocket)
	if ok {
		*socket = c.socket
	}
	return ok || c.MuxedConn.As(target)
}

// maxBurst holds a chunk with all its framing.
const maxBurst = por.ChunkSize + 1<<10

// Buffers are held only while bytes move: a time node has thousands of idle connections.
var bursts = sync.Pool{New: func() any { return new([2 * maxBurst]byte) }}

type bulkTLS struct{ *timelessTLS }

func newBulkTLS(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (bulkTLS, error) {
	transport, err := newTimelessTLS(id, key, muxers)
	return bulkTLS{transport}, err
}

func (t bulkTLS) SecureInbound(ctx context.Context, conn net.Conn, p peer.ID) (sec.SecureConn, error) {
	socket := &bulkSocket{Conn: conn}
	return socket.under(t.handshake(ctx, socket, p, tls.Server))
}

func (t bulkTLS) SecureOutbound(ctx context.Context, conn net.Conn, p peer.ID) (sec.SecureConn, error) {
	socket := &bulkSocket{Conn: conn}
	return socket.under(t.handshake(ctx, socket, p, tls.Client))
}

// A bulkSocket lies under TLS. It gathers the records of one write, and reads ahead while data is flowing.
type bulkSocket struct {
	net.Conn
	moved atomic.Uint64

	mu      sync.Mutex // guards pending, and orders writes
	pending []byte     // not nil while records are gathered

	watched bool // silence ends it; until then the deadlines are the handshake's
	flowing bool // the last read got all that it asked for
	ahead   *[2 * maxBurst]byte
	unread  []byte
}

func (s *bulkSocket) under(secure sec.SecureConn, err error) (sec.SecureConn, error) {
	if err != nil {
		return nil, err
	}
	return &bulkConn{SecureConn: secure, socket: s}, nil
}

func (s *bulkSocket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pending == nil {
		return s.Conn.Write(p)
	}
	s.pending = append(s.pending, p...)
	return len(p), nil
}

func (s *bulkSocket) receive(p []byte) (int, error) {
	if s.watched {
		_ = s.SetReadDeadline(time.Now().Add(maxSilence)) // a socket that is broken fails the read
	}
	n, err := s.Conn.Read(p)
	s.moved.Add(uint64(n))
	if s.watched && os.IsTimeout(err) {
		err = errSilent
	}
	return n, err
}

// send outlasts yamux's deadline for as long as bytes leave. The system wakes a
// writer only when much of its buffer is free, so only a second try shows whether any did.
func (s *bulkSocket) send(records []byte) error {
	for first := true; ; first = false {
		began := time.Now()
		n, err := s.Conn.Write(records)
		s.moved.Add(uint64(n))
		records = records[n:]
		if !os.IsTimeout(err) {
			return err
		}
		stalled := n == 0 && !first
		closing := time.Since(began) < writeTimeout/4 // only a connection being closed has a short deadline
		if stalled || closing {
			return err
		}
		if err := s.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
			return err
		}
	}
}

func (s *bulkSocket) Read(p []byte) (n int, err error) {
	if s.ahead == nil && !s.flowing {
		n, err = s.receive(p)
		s.flowing = n == len(p)
		return n, err
	}
	if s.ahead == nil {
		s.ahead = bursts.Get().(*[2 * maxBurst]byte)
		n, err = s.receive(s.ahead[:])
		s.unread = s.ahead[:n]
		s.flowing = n >= por.ChunkSize
	}
	n = copy(p, s.unread)
	s.unread = s.unread[n:]
	if len(s.unread) > 0 {
		return n, nil // a socket's error comes again
	}
	bursts.Put(s.ahead)
	s.ahead, s.unread = nil, nil
	return n, err
}

// A bulkConn lies over TLS, and tells the socket where a write begins and ends.
type bulkConn struct {
	sec.SecureConn
	socket  *bulkSocket
	writing sync.Mutex
}

func (c *bulkConn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	s, buffer := c.socket, bursts.Get().(*[2 * maxBurst]byte)
	defer bursts.Put(buffer)
	s.mu.Lock()
	s.pending = buffer[:0]
	s.mu.Unlock()
	n, err := c.SecureConn.Write(p)
	s.mu.Lock()
	defer s.mu.Unlock()
	records := s.pending
	s.pending = nil
	if err == nil {
		err = s.send(records)
	}
	return n, err
}
