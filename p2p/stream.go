package p2p

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/storna/storna/internal/codec"
	"github.com/storna/storna/ledger"
)

// Every message is a frame: a kind, a four-byte length, and that much DAG-CBOR.
const (
	frameValue   = 0
	frameRefusal = 1
	frameHeader  = 5
)

// slowestRate, in bytes a second, gives a large message time in proportion to its size.
const slowestRate = 32 << 10

// A stream is a libp2p stream on which every read and write has a deadline.
type stream struct {
	raw     network.Stream
	host    *Host
	timeout time.Duration
	release func() bool
}

func (h *Host) wrap(ctx context.Context, raw network.Stream, timeout time.Duration) *stream {
	s := &stream{raw: raw, host: h, timeout: timeout}
	s.watch(ctx)
	return s
}

// watch resets the stream if ctx ends before release.
func (s *stream) watch(ctx context.Context) {
	s.release = context.AfterFunc(ctx, func() { _ = s.raw.Reset() })
}

func (h *Host) openStream(ctx context.Context, to ledger.Identity, name string, timeout time.Duration) (*stream, error) {
	if err := h.Connect(ctx, to); err != nil {
		return nil, err
	}
	opening, cancel := context.WithTimeout(network.WithAllowLimitedConn(ctx, "relayed nodes"), timeout)
	defer cancel()
	raw, err := h.libp2p.NewStream(opening, peerOf(to), h.protocol(name))
	if err != nil {
		return nil, fmt.Errorf("node %s does not serve %s: %w", to.Short(), name, err)
	}
	return h.wrap(ctx, raw, timeout), nil
}

func (s *stream) close() {
	s.release()
	_ = s.raw.Close() // the reply, or its absence, has said how it went
}

func (s *stream) deadline(size int) time.Time {
	return time.Now().Add(s.timeout + time.Duration(size)*time.Second/slowestRate)
}

// write sends a header and its body as one piece, which the transport then keeps together.
func (s *stream) write(header, body []byte) error {
	buffer := bursts.Get().(*[2 * maxBurst]byte)
	data := append(append(buffer[:0], header...), body...)
	if err := s.raw.SetWriteDeadline(s.deadline(len(data))); err != nil {
		return err
	}
	n, err := s.raw.Write(data)
	if s.host.sent.Add(uint64(n)); err == nil { // after a failed write the transport may still hold the bytes
		bursts.Put(buffer)
	}
	return err
}

func (s *stream) read(data []byte) error {
	if err := s.raw.SetReadDeadline(s.deadline(len(data))); err != nil {
		return err
	}
	n, err := io.ReadFull(s.raw, data)
	s.host.received.Add(uint64(n))
	return err
}

func (s *stream) writeFrame(kind byte, body []byte) error {
	return s.write(binary.BigEndian.AppendUint32([]byte{kind}, uint32(len(body))), body)
}

func send[T any](s *stream, value T, limit int) error {
	body := codec.Encode(value)
	if len(body) > limit {
		return tooLarge(len(body), limit)
	}
	return s.writeFrame(frameValue, body)
}

// refuse then takes up to unread bytes off the stream, so that a peer still
// writing its request gets to read the reason.
func (s *stream) refuse(err error, unread int) {
	s.timeout = requestTimeout
	if s.writeFrame(frameRefusal, codec.Encode(refusalOf(err))) == nil && s.raw.SetReadDeadline(s.deadline(0)) == nil {
		_, _ = io.CopyN(io.Discard, s.raw, int64(unread))
	}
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
	if value, err = codec.Decode[T](body); err != nil {
		err = Invalid.Errorf("%w", err)
	}
	return value, err
}

// readFrame returns a frame's body, in buffer if it fits, or the refusal sent in its place.
func (s *stream) readFrame(limit int, buffer []byte) ([]byte, error) {
	var header [frameHeader]byte
	if err := s.read(header[:]); err != nil {
		return nil, err
	}
	if header[0] != frameValue {
		limit = 2 * maxReason
	}
	size := binary.BigEndian.Uint32(header[1:])
	if uint64(size) > uint64(limit) {
		return nil, tooLarge(int(size), limit)
	}
	body := slices.Grow(buffer[:0], int(size))[:size]
	if err := s.read(body); err != nil || header[0] == frameValue {
		return body, err
	}
	refusal, err := codec.Decode[Refusal](body)
	if err != nil || header[0] != frameRefusal {
		return nil, errors.New("the peer sent a frame of an unknown kind")
	}
	return nil, &refusal
}
