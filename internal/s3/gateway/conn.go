package gateway

import (
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A patientListener's connections give each read and write a deadline, so a slow transfer goes on and a stalled one ends.
type patientListener struct {
	net.Listener
	open *connections
}

func (l patientListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &patientConn{Conn: conn, open: l.open}
	l.open.mu.Lock()
	defer l.open.mu.Unlock()
	if l.open.all == nil {
		_ = conn.Close() // it has not been read
	} else {
		l.open.all[c] = true
	}
	return c, nil
}

type connections struct {
	mu  sync.Mutex            // guards all
	all map[*patientConn]bool // nil once they are closed
}

func (c *connections) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for conn := range c.all {
		_ = conn.Conn.Close() // whatever it was doing is not acknowledged
	}
	c.all = nil
}

type patientConn struct {
	net.Conn
	bounded atomic.Bool // the server has set a deadline of its own for reads
	open    *connections
	used    bool // something has been read
}

func (c *patientConn) Close() error {
	c.open.mu.Lock()
	delete(c.open.all, c)
	c.open.mu.Unlock()
	return c.Conn.Close()
}

func (c *patientConn) SetReadDeadline(t time.Time) error {
	c.bounded.Store(!t.IsZero())
	return c.Conn.SetReadDeadline(t)
}

func (c *patientConn) SetDeadline(t time.Time) error { return c.SetReadDeadline(t) }

func (c *patientConn) Read(into []byte) (int, error) {
	if !c.bounded.Load() {
		_ = c.Conn.SetReadDeadline(time.Now().Add(idleTime)) // if that fails, so does the read
	}
	n, err := c.Conn.Read(into)
	if n > 0 {
		c.used = true
	}
	// The server would answer a connection that was never used,
	// and its client could take that for the reply to its first request.
	if !c.used && errors.Is(err, os.ErrDeadlineExceeded) {
		_ = c.Close()
	}
	return n, err
}

func (c *patientConn) Write(data []byte) (int, error) {
	written := 0
	for piece := range slices.Chunk(data, 256<<10) {
		_ = c.SetWriteDeadline(time.Now().Add(idleTime)) // if that fails, so does the write
		n, err := c.Conn.Write(piece)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}
