package p2p

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
)

// Every message is a frame: a kind, a four-byte length, and that much DAG-CBOR.
const (
	frameValue   = 0
	frameRefusal = 1
	frameHeader  = 5
)

// openTimeout lets a stream be agreed on behind the traffic of a slow link.
const openTimeout = 20 * time.Second

// A stream is a libp2p stream on which every read and write ends once it has stalled for timeout.
type stream struct {
	raw      network.Stream
	host     *Host
	timeout  time.Duration
	progress progress
	bulk     bool // it is held to the host's rates, and gives way to answers
	ctx      context.Context
	release  func() bool // ends the watch on ctx, and reports whether that was before the reset
}

func (h *Host) wrap(ctx context.Context, raw network.Stream, timeout time.Duration, bulk bool) *stream {
	s := &stream{raw: raw, host: h, timeout: timeout, progress: progress{moved: meterOf(raw.Conn())}, bulk: bulk}
	s.watch(ctx)
	return s
}

// watch resets the stream if ctx ends before release.
func (s *stream) watch(ctx context.Context) {
	s.ctx = ctx
	s.release = context.AfterFunc(ctx, s.reset)
}

// reset ends the stream in both directions, and fails any read or write that is under way.
func (s *stream) reset() { _ = s.raw.Reset() }

// openStream connects to a node, and opens a stream for one method.
func openStream[Request, Reply any](ctx context.Context, h *Host, to ledger.Identity,
	m Method[Request, Reply],
) (*stream, error) {
	if err := h.Connect(ctx, to); err != nil {
		return nil, err
	}
	opening, cancel := context.WithTimeout(allowRelayed(ctx), openTimeout)
	defer cancel()
	raw, err := h.libp2p.NewStream(opening, peerOf(to), h.protocol(m.Name))
	if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
		return nil, cmp.Or(h.checkVersion(ctx, to), fmt.Errorf("node %s does not serve %s", to.Short(), m.Name))
	}
	if err != nil {
		return nil, interruption{err}
	}
	return h.wrap(ctx, raw, m.Timeout, m.bulk), nil
}

func (s *stream) close() {
	s.release()
	_ = s.raw.Close() // the reply, or its absence, has said how it went
}

// detoured reports a stream that goes through a relay although a direct connection has come about.
func (s *stream) detoured() bool {
	conn := s.raw.Conn()
	return conn.Stat().Limited && s.host.libp2p.Network().Connectedness(conn.RemotePeer()) == network.Connected
}

// move reads or writes all of data.
func (s *stream) move(data []byte, p pace, setDeadline func(time.Time) error, transfer func([]byte) error) error {
	queued := maxQueued
	if !s.bulk {
		p = unpaced
		queued = queuedTimeouts * s.timeout
	} else if len(data) > chunkHeader {
		s.host.answers.giveWay(s.ctx)
	}
	return p.each(s.ctx, data, func(piece []byte) error {
		longest := queued + timeFor(len(piece), slowestRate)
		return s.progress.guard(s.timeout, longest, setDeadline, func() error { return transfer(piece) })
	})
}

// write sends a header and its body as one piece, which the transport then keeps together.
func (s *stream) write(header, body []byte) error {
	buffer := bursts.Get().(*[2 * maxBurst]byte)
	message := buffer[:0]
	message = append(message, header...)
	message = append(message, body...)
	err := s.move(message, s.host.upload, s.raw.SetWriteDeadline, func(piece []byte) error {
		n, err := s.raw.Write(piece)
		s.host.sent.Add(uint64(n))
		s.progress.wrote(n)
		return err
	})
	if err == nil { // after a failed write the transport may still hold the bytes
		bursts.Put(buffer)
	}
	return err
}

func (s *stream) read(data []byte) error {
	return s.move(data, s.host.download, s.raw.SetReadDeadline, func(piece []byte) error {
		n, err := io.ReadFull(s.raw, piece)
		s.host.received.Add(uint64(n))
		s.progress.answered()
		return err
	})
}

func (s *stream) writeFrame(kind byte, body []byte) error {
	return s.write(binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(body))), body)
}

// send writes a value of at most limit bytes.
func send[T any](s *stream, value T, limit int) error {
	body := codec.Encode(value)
	if len(body) > limit {
		return tooLarge(len(body), limit)
	}
	return s.writeFrame(frameValue, body)
}

// refuse sends err as a refusal. It then takes up to unread bytes off the stream,
// so that a peer still writing its request gets to read the reason.
func (s *stream) refuse(err error, unread int) {
	s.timeout = requestTimeout
	s.bulk = false
	if err := s.writeFrame(frameRefusal, codec.Encode(refusalOf(err))); err != nil {
		return
	}
	if err := s.raw.SetReadDeadline(time.Now().Add(requestTimeout)); err != nil {
		return
	}
	_, _ = io.CopyN(io.Discard, s.raw, int64(unread))
}

func tooLarge(size, limit int) error {
	return Invalid.Errorf("a message of %d bytes is over the limit of %d", size, limit)
}

// receive reads a value of at most limit bytes, or the refusal sent in its place.
func receive[T any](s *stream, limit int) (value T, err error) {
	body, err := s.readFrame(limit, nil)
	if err != nil {
		return value, err
	}
	value, err = codec.Decode[T](body)
	if err != nil {
		return value, Invalid.Errorf("%w", err)
	}
	return value, nil
}

// readFrame returns a frame's body, in buffer if it fits, or the refusal sent in its place.
func (s *stream) readFrame(limit int, buffer []byte) ([]byte, error) {
	var header [frameHeader]byte
	if err := s.read(header[:]); err != nil {
		return nil, err
	}
	kind := header[0]
	if kind != frameValue {
		limit = 2 * maxReason
	}
	size := binary.BigEndian.Uint32(header[1:])
	if uint64(size) > uint64(limit) {
		return nil, tooLarge(int(size), limit)
	}
	body := slices.Grow(buffer[:0], int(size))[:size]
	if err := s.read(body); err != nil {
		return body, err
	}
	if kind == frameValue {
		return body, nil
	}
	refusal, err := codec.Decode[Refusal](body)
	if err != nil || kind != frameRefusal {
		return nil, errors.New("the peer sent a frame of an unknown kind")
	}
	return nil, &refusal
}
