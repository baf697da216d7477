package client

import (
	"cmp"
	"context"
	"io"
	"sync"

	"github.com/storna/storna/client/internal/stripe"
)

// readAhead is the chunks being fetched at once: 8 MiB, enough to fill a long fast link.
const readAhead = 64

// A stream yields stripes in order while fetching those after them.
type stream struct {
	ctx     context.Context
	cancel  context.CancelFunc
	tasks   sync.WaitGroup
	fetches chan chan fetched
	pieces  [][]byte
	used    int // of pieces[0]
	// copied, if set, is told each time that bytes have gone out.
	copied func(bytes int)
}

type fetched struct {
	pieces [][]byte
	err    error
}

func (f *fetcher) stream(ctx context.Context, stripes []stripe.Stripe) *stream {
	s := &stream{fetches: make(chan chan fetched, max(2, readAhead/f.volume.code.Data))}
	s.ctx, s.cancel = context.WithCancel(ctx)
	s.tasks.Go(func() {
		defer close(s.fetches)
		for i := range stripes {
			result := make(chan fetched, 1)
			select {
			case s.fetches <- result:
			case <-s.ctx.Done():
				return
			}
			s.tasks.Go(func() {
				pieces, err := f.stripe(s.ctx, &stripes[i])
				result <- fetched{pieces, err}
			})
		}
	})
	return s
}

func (s *stream) close() {
	s.cancel()
	s.tasks.Wait()
}

// next returns the next stripe's bytes.
func (s *stream) next() ([][]byte, error) {
	result, more := <-s.fetches
	if !more {
		return nil, cmp.Or(s.ctx.Err(), io.ErrUnexpectedEOF)
	}
	r := <-result
	return r.pieces, r.err
}

// CopyNext implements folder.Contents.
func (s *stream) CopyNext(out io.Writer, size uint64) (err error) {
	for size > 0 {
		if len(s.pieces) == 0 {
			if s.pieces, err = s.next(); err != nil {
				return err
			}
		}
		part := s.pieces[0][s.used:]
		part = part[:min(uint64(len(part)), size)]
		if _, err := out.Write(part); err != nil {
			return err
		}
		if size, s.used = size-uint64(len(part)), s.used+len(part); s.used == len(s.pieces[0]) {
			stripe.Release(s.pieces[0])
			s.pieces, s.used = s.pieces[1:], 0
		}
		if s.copied != nil {
			s.copied(len(part))
		}
	}
	return s.ctx.Err()
}
