package stripe

import (
	"context"
	"errors"
	"slices"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"
)

const (
	// readAhead is the most chunks being fetched at once: 8 MiB, enough to fill a long fast link.
	readAhead = 64
	// recentChunks stay in memory, for the small files that share them.
	recentChunks = 2 * readAhead
	wholeStripe  = -1
)

type stripeKey struct {
	run    Run
	offset uint32
	column int
}

func keyOf(s *Stripe, column int) stripeKey { return stripeKey{s.Run, s.Offsets[0], column} }

// A fetch is a stripe, or one piece of it, on its way or arrived.
type fetch struct {
	done   chan struct{}
	length uint32
	pieces [][]byte
	err    error
	// abandoned says that the reader who began it gave up.
	abandoned bool
}

type fetches struct {
	room   chan struct{}
	mu     sync.Mutex // makes looking and adding one step
	recent *lru.Cache[stripeKey, *fetch]
}

func newFetches(code *Code) *fetches {
	recent, _ := lru.New[stripeKey, *fetch](max(8, recentChunks/code.Data)) // the size is positive
	return &fetches{room: make(chan struct{}, max(2, readAhead/code.Data)), recent: recent}
}

// fromCopies tries the second copy if the first is a hole. The hole is final only if both are.
func fromCopies(copies Copies, get func(*Stripe) ([][]byte, error)) ([][]byte, error) {
	pieces, err := get(&copies[0])
	if len(copies) == 1 || !IsHole(err) {
		return pieces, err
	}
	pieces, second := get(&copies[1])
	if isGone(second) || IsFinal(second) && !IsFinal(err) {
		return nil, err
	}
	return pieces, second
}

// start begins a fetch, unless there is one. It returns once the next may begin.
func (s *Store) start(ctx context.Context, copies Copies, column int, cached bool) (*fetch, error) {
	if err := s.syncIfNew(copies); err != nil {
		return nil, err
	}
	all, key := s.fetches, keyOf(&copies[0], column)
	all.mu.Lock()
	f, found := all.recent.Get(key)
	// A stranger's table can give one label two lengths.
	if found = found && f.length == copies[0].Length; !found {
		f = &fetch{done: make(chan struct{}), length: copies[0].Length}
		all.recent.Add(key, f)
	}
	all.mu.Unlock()
	if found {
		return f, nil
	}
	finish := func() {
		if f.err != nil && !IsFinal(f.err) {
			f.abandoned = ctx.Err() != nil
			all.recent.Remove(key)
		}
		close(f.done)
	}
	select {
	case all.room <- struct{}{}:
	case <-ctx.Done():
		f.err = ctx.Err()
		finish()
		return nil, f.err
	}
	placed, underWay := context.WithCancel(ctx)
	go func() {
		defer func() { underWay(); <-all.room; finish() }()
		f.pieces, f.err = fromCopies(copies, func(stripe *Stripe) ([][]byte, error) {
			if column == wholeStripe {
				return s.fetcher.Fetch(ctx, stripe, underWay)
			}
			underWay()
			piece, err := s.fetcher.FetchPiece(ctx, stripe, column)
			return [][]byte{piece}, err
		})
		if f.err == nil && cached {
			s.cache.put(&copies[0], max(column, 0), f.pieces)
		}
	}()
	<-placed.Done()
	return f, nil
}

// await returns a fetch's pieces. If the reader who began it has given up, it begins again.
func (s *Store) await(ctx context.Context, f *fetch, copies Copies, column int) (_ [][]byte, err error) {
	for {
		select {
		case <-f.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if ctx.Err() != nil || !f.abandoned || s.sender != nil {
			return f.pieces, f.err
		}
		if f, err = s.start(ctx, copies, column, false); err != nil {
			return nil, err
		}
	}
}

// A part is the bytes of a place that lie in one piece of a stripe.
type part struct {
	copies         Copies
	fetch          *fetch
	fetched        int // the column that fetch has, or wholeStripe
	column, offset int
	into           []byte
}

// Begin starts to read a place, and returns what waits for its bytes, which are then the caller's.
// bulk says that the bytes after them are likely to be read next.
func (s *Store) Begin(ctx context.Context, p Place, bulk bool) (func() ([]byte, error), error) {
	if !s.Holds(p) {
		return nil, Lost(ErrDropped)
	}
	first, end := s.Numbers(p)
	if end > uint64(s.Next(p.Stream)) {
		if err := s.Cut(ctx, p.Stream); err != nil {
			return nil, err
		}
	}
	data, capacity := make([]byte, p.Length), s.code.Capacity()
	var parts []part
	for number, rest, offset := uint32(first), data, int(p.Address%uint64(capacity)); len(rest) > 0; number, offset = number+1, 0 {
		into := rest[:min(len(rest), capacity-offset)]
		more, err := s.beginStripe(ctx, p.Stream, number, offset, into, bulk)
		if err != nil {
			return nil, err
		}
		parts, rest = append(parts, more...), rest[len(into):]
	}
	return func() ([]byte, error) {
		for _, p := range parts {
			pieces, err := s.await(ctx, p.fetch, p.copies, p.fetched)
			if err != nil {
				return nil, err
			}
			copy(p.into, pieces[p.column-max(p.fetched, 0)][p.offset:])
		}
		return data, nil
	}, nil
}

func (s *Store) beginStripe(ctx context.Context, stream Stream, number uint32, offset int, into []byte, bulk bool) (parts []part, err error) {
	copies, err := s.find(ctx, stream, number)
	if err != nil {
		return nil, err
	}
	stripe, cached := &copies[0], stream != Once
	if offset+len(into) > int(stripe.Length) {
		return nil, invalid(errors.New("a stripe is shorter than what it is to hold"))
	}
	size := s.code.PieceSize(stripe)
	whole := 2*len(into) > int(stripe.Length) || s.fetches.recent.Contains(keyOf(stripe, wholeStripe)) || bulk && s.follows(ctx, stream, number)
	for len(into) > 0 {
		p := part{copies: copies, fetched: offset / size, column: offset / size, offset: offset % size}
		p.into = into[:min(len(into), size-p.offset)]
		offset, into = offset+len(p.into), into[len(p.into):]
		if cached && s.cache.read(stripe, p.column, p.offset, p.into) {
			continue
		}
		if whole {
			p.fetched = wholeStripe
		}
		if p.fetch, err = s.start(ctx, copies, p.fetched, cached); err != nil {
			return nil, err
		}
		parts = append(parts, p)
	}
	return parts, nil
}

// follows reports whether the end of the stripe before was read lately.
func (s *Store) follows(ctx context.Context, stream Stream, number uint32) bool {
	if number == 0 {
		return false
	}
	before, err := s.find(ctx, stream, number-1)
	return err == nil && (s.fetches.recent.Contains(keyOf(&before[0], wholeStripe)) || s.fetches.recent.Contains(keyOf(&before[0], s.code.Data-1)))
}

// Evict forgets what is cached of a place, whose bytes have turned out wrong.
func (s *Store) Evict(ctx context.Context, p Place) {
	for number, end := s.Numbers(p); number < end; number++ {
		if copies, err := s.find(ctx, p.Stream, uint32(number)); err == nil {
			s.cache.remove(&copies[0], s.code.Data)
			for column := wholeStripe; column < s.code.Data; column++ {
				s.fetches.recent.Remove(keyOf(&copies[0], column))
			}
		}
	}
}

// readWhole returns a stripe that has a Sum. The cache saves the fetch, unless it is damaged.
func (s *Store) readWhole(ctx context.Context, copies Copies) ([]byte, error) {
	stripe := &copies[0]
	data := make([]byte, stripe.Length)
	pieces, found := slices.Collect(slices.Chunk(data, s.code.PieceSize(stripe))), true
	for column, piece := range pieces {
		found = found && s.cache.read(stripe, column, 0, piece)
	}
	if found && stripe.CheckSum(pieces) == nil {
		return data, nil
	}
	err := s.syncIfNew(copies)
	if err == nil {
		pieces, err = fromCopies(copies, func(stripe *Stripe) ([][]byte, error) { return s.fetcher.Fetch(ctx, stripe, func() {}) })
	}
	if err != nil {
		return nil, err
	}
	s.cache.put(stripe, 0, pieces)
	return slices.Concat(pieces...), nil
}

func (s *Store) readDocument(ctx context.Context, d document) (data []byte, err error) {
	for _, copies := range d {
		part, err := s.readWhole(ctx, copies)
		if err != nil {
			return nil, err
		}
		data = append(data, part...)
	}
	return data, nil
}
