package snapshot

import (
	"context"
	"io"
	"sync/atomic"

	"golang.org/x/sync/semaphore"
)

// How far a stream reads ahead.
const (
	streamBytes = 16 << 20
	streamSteps = 4096
)

// A Stream is a walk with the files' contents, which it fetches ahead in
// bounded memory. It is for one goroutine, and must be closed.
type Stream struct {
	ctx    context.Context
	cancel context.CancelFunc
	steps  chan step
	room   *semaphore.Weighted
	ended  error         // why steps was closed
	passed atomic.Uint64 // how many nodes the caller is done with
	taken  uint64        // how many Next has returned
	file   *Entry        // what Copy would copy
}

// A step is a node, or a piece of the file before it.
type step struct {
	node  *Node
	piece Piece
	wait  func() ([]byte, error)
	err   error
	cost  int64
}

// Stream starts to read root and all below it.
func (r *Reader) Stream(ctx context.Context, root *Entry) *Stream {
	ctx, cancel := context.WithCancel(ctx)
	s := &Stream{ctx: ctx, cancel: cancel, steps: make(chan step, streamSteps), room: semaphore.NewWeighted(streamBytes)}
	go func(root Entry) {
		defer close(s.steps)
		s.ended = s.produce(r, &root)
	}(*root)
	return s
}

// CopyFile writes one file's contents to out.
func (r *Reader) CopyFile(ctx context.Context, file *Entry, out io.Writer) error {
	stream := r.Stream(ctx, file)
	defer stream.Close()
	if _, err := stream.Next(); err != nil {
		return err
	}
	return stream.Copy(out, nil)
}

func (s *Stream) produce(r *Reader, root *Entry) error {
	var sent uint64
	for node, err := range r.Walk(s.ctx, root) {
		cost := len(node.Path) + len(node.Entry.Name) + len(node.Entry.Target) + node.Entry.attributeBytes()
		if err := s.send(r, step{node: &node, err: err, cost: int64(cost)}); err != nil {
			return err
		}
		sent++
		if err == nil && node.Entry.Kind == File {
			err = s.producePieces(r, &node.Entry, sent)
		}
		if err != nil && !isHole(err) {
			return err
		}
	}
	return io.EOF
}

// producePieces stops early once the caller has passed the file, which is the number'th node.
func (s *Stream) producePieces(r *Reader, file *Entry, number uint64) (failure error) {
	r.leaves(s.ctx, file.Pieces, 0, func(p Piece, err error) bool {
		if s.passed.Load() >= number {
			return false
		}
		next := step{piece: p, err: err}
		if next.fetches() {
			next.cost = int64(p.Size)
		}
		if failure = s.send(r, next); failure == nil {
			failure = err
		}
		return failure == nil
	})
	return failure
}

func (s *step) fetches() bool { return s.err == nil && !s.piece.IsZeros() }

func (s *Stream) send(r *Reader, next step) error {
	if err := s.room.Acquire(s.ctx, next.cost); err != nil {
		return err
	}
	if next.fetches() {
		next.wait = r.prefetch(s.ctx, next.piece.ID)
	}
	select {
	case s.steps <- next:
		return nil
	case <-s.ctx.Done():
		return s.ctx.Err()
	}
}

func (s *Stream) receive() (step, error) {
	if err := s.ctx.Err(); err != nil {
		return step{}, err
	}
	next, open := <-s.steps
	if !open {
		return step{}, s.ended
	}
	s.room.Release(next.cost)
	return next, nil
}

// Next returns what Walk would yield next, or io.EOF. It passes over what was
// not copied of the file before.
func (s *Stream) Next() (Node, error) {
	s.file = nil
	s.passed.Store(s.taken)
	for {
		next, err := s.receive()
		if err != nil {
			return Node{}, err
		}
		if next.node == nil {
			continue
		}
		s.taken++
		if next.err == nil && next.node.Entry.Kind == File {
			s.file = &next.node.Entry
		}
		return *next.node, next.err
	}
}

// Copy writes the file that Next returned, once. It calls hole for each of the
// file's holes, or writes zeros if hole is nil. After a *stripe.Hole, Next goes on.
func (s *Stream) Copy(out io.Writer, hole func(size uint64) error) error {
	file := s.file
	if s.file = nil; file == nil {
		return ErrNotFile
	}
	if len(file.Inline) > 0 {
		_, err := out.Write(file.Inline)
		return err
	}
	if hole == nil {
		hole = func(size uint64) error { return writeZeros(s.ctx, out, size) }
	}
	for left := file.Size; left > 0; {
		next, err := s.receive()
		if err == nil {
			err = next.copy(s.ctx, out, hole)
		}
		if err != nil {
			return err
		}
		left -= next.piece.Size
	}
	return nil
}

func (s *step) copy(ctx context.Context, out io.Writer, hole func(size uint64) error) error {
	if s.err != nil {
		return s.err
	}
	if s.piece.IsHole() {
		return hole(s.piece.Size)
	}
	if s.piece.IsZeros() {
		return writeZeros(ctx, out, s.piece.Size)
	}
	data, err := s.piece.checkLength(s.wait())
	if err == nil {
		_, err = out.Write(data)
	}
	return err
}

// Close stops the reading, and waits until it has stopped.
func (s *Stream) Close() {
	s.cancel()
	for open := true; open; {
		_, open = <-s.steps
	}
}
