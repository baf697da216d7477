package transfer

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
)

const (
	// idleUpload is how long an upload stays open while the source is slow.
	idleUpload = 10 * time.Second
	// tailChunks is how many of the newest chunks are kept to be sent again, and so the most on their way.
	tailChunks = 4 * p2p.ReceiptEvery
)

// ErrUndone reports chunks that a node took and then lost, as in a crash. They have to be made again.
var ErrUndone = errors.New("it lost part of the upload; run the command again")

// MaxUndone is how often one call starts over for that.
const MaxUndone = 5

// A sender streams chunks to one shelf of a node. While the node checks and
// flushes one upload, the next is already under way.
type sender struct {
	transfer *Transfer
	node     ledger.Identity
	access   p2p.Access
	batches  chan batch
	open     *flight // nil between uploads
	closing  *flight // the upload before, if its result is out
	tail     []sentChunk
	waiting  chan struct{} // a batch's synced, until it is closed
}

// A batch is chunks to send or, if synced is set, a request to close that once all before are durable.
type batch struct {
	chunks []p2p.Chunk
	synced chan struct{}
}

// A flight is an upload whose chunks are not yet durable.
type flight struct {
	upload *p2p.Upload // nil until it has begun
	labels []por.Label
	result chan error
}

type sentChunk struct {
	p2p.Chunk
	flight *flight
	number int // in its flight, from 1
}

// run returns nil once batches is closed and the node has acknowledged every chunk.
func (s *sender) run(ctx context.Context) (err error) {
	defer func() {
		s.abort()
		err = NodeError(s.node, err)
	}()
	for {
		select {
		case next, more := <-s.batches:
			if !more {
				return s.drain(ctx)
			}
			if err := s.take(ctx, next); err != nil {
				return err
			}
		case <-time.After(idleUpload):
			if err := s.drain(ctx); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *sender) take(ctx context.Context, next batch) error {
	if next.synced != nil {
		s.waiting = next.synced
		if err := s.drain(ctx); err != nil {
			return err
		}
		close(s.waiting)
		s.waiting = nil
	}
	for _, chunk := range next.chunks {
		if err := s.send(ctx, chunk); err != nil {
			return err
		}
	}
	return nil
}

// discard stands in for run, once the upload goes on without this node.
func (s *sender) discard() {
	if s.waiting != nil {
		close(s.waiting)
	}
	for next := range s.batches {
		if next.synced != nil {
			close(next.synced)
		}
	}
}

func (s *sender) send(ctx context.Context, chunk p2p.Chunk) error {
	return s.resume(ctx, s.write(ctx, chunk))
}

// drain returns nil once every chunk so far is durable.
func (s *sender) drain(ctx context.Context) error {
	err := s.finish()
	if err == nil {
		err = s.await()
	}
	return s.resume(ctx, err)
}

func (s *sender) write(ctx context.Context, chunk p2p.Chunk) (err error) {
	if s.open == nil {
		s.open = &flight{}
	}
	f := s.open
	s.transfer.touch(s.node, chunk.Label.Extent)
	f.labels = append(f.labels, chunk.Label)
	s.tail = append(s.tail, sentChunk{chunk, f, len(f.labels)})
	if f.upload == nil {
		s.transfer.relyOn(s.node, s.access, nil) // the shelf is in use from now on
		if f.upload, err = s.transfer.Host.Upload(ctx, s.node, s.access); err != nil {
			return err
		}
	}
	if err := f.upload.Send(chunk); err != nil {
		return err
	}
	if oldest := s.tail[0]; len(s.tail) > tailChunks {
		if err := oldest.flight.upload.AwaitTaken(oldest.number); err != nil {
			return err
		}
		s.release(1)
	}
	if f.upload.Full() {
		return s.finish()
	}
	return nil
}

func (s *sender) release(count int) {
	for _, chunk := range s.tail[:count] {
		stripe.Release(chunk.Data)
	}
	s.tail = slices.Delete(s.tail, 0, count)
}

func (s *sender) finish() error {
	if err := s.await(); err != nil || s.open == nil {
		return err
	}
	f := s.open
	s.open, s.closing, f.result = nil, f, make(chan error, 1)
	go func() { f.result <- f.upload.Finish() }()
	return nil
}

func (s *sender) await() error {
	if s.closing == nil {
		return nil
	}
	if err := <-s.closing.result; err != nil {
		return err
	}
	s.transfer.relyOn(s.node, s.access, ledger.LabelsOf(s.closing.labels...))
	s.closing = nil
	return nil
}

// abort returns the labels that may not be durable.
func (s *sender) abort() (unsure []por.Label) {
	for _, f := range []*flight{s.closing, s.open} {
		if f == nil {
			continue
		}
		if unsure = append(unsure, f.labels...); f.upload != nil {
			f.upload.Abort()
		}
	}
	s.closing, s.open = nil, nil
	return unsure
}

// resume makes every chunk so far durable, if cause is one that passes, or a lack of room that leftovers cause.
func (s *sender) resume(ctx context.Context, cause error) error {
	if !p2p.Curable(busyIfClaimed(cause)) && !s.transfer.mayReclaim(cause) {
		return cause
	}
	unsure := ledger.LabelsOf(s.abort()...)
	if !s.transfer.mayReclaim(cause) {
		cause = s.complete(ctx, unsure)
	}
	return s.transfer.retryWithRoom(ctx, s.node, s.access, cause, func() error { return s.complete(ctx, unsure) })
}

// complete sends again those of the labels that the node lacks.
func (s *sender) complete(ctx context.Context, unsure ledger.Labels) error {
	for len(unsure) > 0 {
		// Each gain ends the step, so that patience is spent only while there is none.
		err := s.transfer.Persist(ctx, s.node, func() error {
			if err := s.transfer.Host.SettleUploads(ctx, s.node, s.access.Shelf); err != nil {
				return err
			}
			lacking, err := s.transfer.Missing(ctx, s.node, unsure, s.access)
			if err != nil {
				return err
			}
			if lacking.Count() == unsure.Count() {
				lacking, err = nil, s.resend(ctx, lacking)
			}
			if err == nil {
				unsure = lacking
			}
			return busyIfClaimed(err)
		})
		if err != nil {
			return err
		}
	}
	s.release(len(s.tail))
	return nil
}

// busyIfClaimed is for chunks that a cut upload, which the node has yet to notice, still claims.
func busyIfClaimed(err error) error {
	if errors.Is(err, p2p.Conflict) {
		return p2p.Busy.Errorf("%w", err)
	}
	return err
}

func (s *sender) resend(ctx context.Context, labels ledger.Labels) error {
	chunks := slices.DeleteFunc(slices.Clone(s.tail), func(c sentChunk) bool { return !labels.Contains(c.Label) })
	if uint64(len(chunks)) < labels.Count() {
		return ErrUndone
	}
	upload, err := s.transfer.Host.Upload(ctx, s.node, s.access)
	if err != nil {
		return err
	}
	for _, chunk := range chunks {
		if err := upload.Send(chunk.Chunk); err != nil {
			upload.Abort()
			return err
		}
	}
	if err = upload.Finish(); err == nil {
		s.transfer.relyOn(s.node, s.access, labels)
	}
	return err
}

// SendAll uploads what produce sends, and returns nil once the node has acknowledged all of it.
func (t *Transfer) SendAll(ctx context.Context, node ledger.Identity, access p2p.Access, produce func(send func(p2p.Chunk) error) error) error {
	s := &sender{transfer: t, node: node, access: access}
	defer s.abort()
	err := produce(func(chunk p2p.Chunk) error { return s.send(ctx, chunk) })
	if err == nil {
		err = s.drain(ctx)
	}
	return NodeError(node, err)
}
