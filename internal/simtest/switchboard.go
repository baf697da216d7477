package simtest

import (
	"bytes"
	"net"
	"sync"
	"syscall"
)

const (
	// firstEphemeralPort is above the ports that package testnet gives to nodes.
	firstEphemeralPort = 32768
	// backlog is how many connections may wait to be accepted.
	backlog = 1024
	// Each direction of a connection buffers up to segments writes of segmentSize bytes.
	segments, segmentSize = 64, 32 << 10
)

// A switchboard stands in for the TCP ports of 127.0.0.1. Its connections have no delay and lose nothing.
type switchboard struct {
	mu        sync.Mutex // guards the fields below
	listeners map[int]*listener
	nextPort  int
}

func newSwitchboard() *switchboard {
	return &switchboard{listeners: map[int]*listener{}, nextPort: firstEphemeralPort}
}

func loopback(port int) net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port} }

// ephemeralPort returns a port that has not been used. The caller holds mu.
func (s *switchboard) ephemeralPort() int {
	s.nextPort++
	return s.nextPort
}

// listen binds a port, or any free one if port is 0.
func (s *switchboard) listen(port int) (net.Listener, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if port == 0 {
		port = s.ephemeralPort()
	}
	if s.listeners[port] != nil {
		return nil, &net.OpError{Op: "listen", Net: "tcp", Addr: loopback(port), Err: syscall.EADDRINUSE}
	}
	l := &listener{board: s, port: port, waiting: make(chan net.Conn, backlog)}
	s.listeners[port] = l
	return l, nil
}

// dial connects to a port. As on loopback, it is refused at once if nothing listens there.
func (s *switchboard) dial(port int) (net.Conn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.listeners[port]
	if l == nil || len(l.waiting) == backlog {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: loopback(port), Err: syscall.ECONNREFUSED}
	}
	from, to := loopback(s.ephemeralPort()), loopback(port)
	caller, callee := bufferedPipe()
	l.waiting <- conn{Conn: callee, local: to, remote: from}
	return conn{Conn: caller, local: from, remote: to}, nil
}

type listener struct {
	board   *switchboard
	port    int
	waiting chan net.Conn // closed with the listener
}

func (l *listener) Addr() net.Addr { return loopback(l.port) }

func (l *listener) Accept() (net.Conn, error) {
	accepted, open := <-l.waiting
	if !open {
		return nil, net.ErrClosed
	}
	return accepted, nil
}

func (l *listener) Close() error {
	l.board.mu.Lock()
	defer l.board.mu.Unlock()
	if l.board.listeners[l.port] != l {
		return net.ErrClosed
	}
	delete(l.board.listeners, l.port)
	close(l.waiting)
	for unaccepted := range l.waiting {
		_ = unaccepted.Close()
	}
	return nil
}

// A conn is one end of a pipe, with TCP addresses.
type conn struct {
	net.Conn
	local, remote net.Addr
}

func (c conn) LocalAddr() net.Addr  { return c.local }
func (c conn) RemoteAddr() net.Addr { return c.remote }

// bufferedPipe is net.Pipe with buffers, so that both ends can write before either reads.
func bufferedPipe() (net.Conn, net.Conn) {
	left, leftInside := net.Pipe()
	right, rightInside := net.Pipe()
	go forward(leftInside, rightInside)
	go forward(rightInside, leftInside)
	return left, right
}

// forward copies one direction of a connection. It closes to once everything from from is delivered.
func forward(from, to net.Conn) {
	inFlight := make(chan []byte, segments)
	go func() {
		defer to.Close()
		for segment := range inFlight {
			_, _ = to.Write(segment) // what is sent to a closed end is dropped
		}
	}()
	defer close(inFlight)
	buffer := make([]byte, segmentSize)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		inFlight <- bytes.Clone(buffer[:n])
	}
}
