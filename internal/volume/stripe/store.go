package stripe

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// A Stream is a sequence of numbered stripes.
type Stream uint8

// Stream 0 is stored once, and the others twice.
const (
	Once    Stream = 0
	Streams Stream = 3
)

// A Place is bytes of a stream. Stripe n begins at the address n times the capacity, and only a full one runs on into the next.
type Place struct {
	Stream  Stream
	Address uint64
	Length  uint32
}

// MaxLevels bounds the lists of stripes above the head.
const MaxLevels = 3

// A Top is where a store begins: its head, or the list of the stripes that hold that, Levels deep.
type Top struct {
	_      struct{} `cbor:",toarray"`
	Levels uint8
	Copies Copies
}

type head struct {
	_       struct{} `cbor:",toarray"`
	Streams []storedTable
	// Chunks lists every stripe, but for those of the head and above it.
	Chunks []ledger.Labels
	Bytes  uint64 // in the streams, each copy counted
	Note   []byte
}

type storedTable struct {
	_      struct{} `cbor:",toarray"`
	Next   uint32
	Kept   numbers
	Height uint8
	Slots  []document
}

// A Store is one version of a volume's stripes. Reading is safe for
// concurrent use, until Attach makes it one goroutine's to change.
type Store struct {
	code    *Code
	fetcher Fetcher
	cache   Cache

	tables  [Streams]table
	chunks  Set      // but for the crown's
	crown   []Copies // the head, and the lists above it
	note    []byte
	bytes   uint64
	pages   *lru.Cache[pageKey, *page]
	fetches *fetches
	writing
}

const cachedPages = 64

// New returns an empty store.
func New(code *Code, fetcher Fetcher, cache Cache) *Store {
	s := &Store{code: code, fetcher: fetcher, cache: cache, fetches: newFetches(code)}
	s.pages, _ = lru.New[pageKey, *page](cachedPages) // the size is positive
	for i := range s.tables {
		s.tables[i].top = &page{}
	}
	return s
}

// Open reads a store's head.
func Open(ctx context.Context, code *Code, fetcher Fetcher, cache Cache, top Top) (*Store, error) {
	s, d := New(code, fetcher, cache), document{top.Copies}
	if top.Levels > MaxLevels {
		return nil, invalid(errors.New("its head lies too deep"))
	}
	for level := top.Levels; ; level-- {
		if err := code.checkDocument(d, maxDocument); err != nil {
			return nil, invalid(err)
		}
		s.crown = append(s.crown, d...)
		data, err := s.readDocument(ctx, d)
		if err != nil {
			return nil, err
		}
		if level > 0 {
			d, err = codec.Decode[document](data)
		} else if err = s.load(data); err == nil {
			return s, nil
		}
		if err != nil {
			return nil, invalid(err)
		}
	}
}

func (s *Store) load(data []byte) error {
	h, err := codec.Decode[head](data)
	if err != nil {
		return err
	}
	var ok bool
	if s.chunks, ok = setOf(h.Chunks, s.code.Columns()); !ok || len(h.Streams) != int(Streams) {
		return errors.New("its head is malformed")
	}
	for i, t := range h.Streams {
		if t.Height > maxHeight || !t.Kept.Valid() || uint64(t.Next) > 1<<below(int(t.Height)+1) ||
			slices.ContainsFunc(t.Kept, func(r ledger.Range) bool { return r.Extent != por.Extent{} || r.End > t.Next }) {
			return errors.New("a stream's numbers are malformed")
		}
		if err := s.code.checkSlots(t.Slots, int(t.Height)); err != nil {
			return err
		}
		s.tables[i] = table{next: t.Next, kept: t.Kept, height: int(t.Height), top: &page{slots: t.Slots}}
	}
	s.note, s.bytes = h.Note, h.Bytes
	return nil
}

// Listed returns a store that only reads: contents as stream 0, and the rest as what else the nodes hold. All must be checked.
func Listed(code *Code, fetcher Fetcher, contents, rest []Stripe) *Store {
	s := New(code, fetcher, "")
	for i := range contents {
		leaf, _ := s.edit(context.Background(), &s.tables[Once], uint32(i), 0) // no page is stored, so none is read
		leaf.set(slotOf(uint32(i), 0), document{contents[i : i+1]})
		s.chunks.Add(&contents[i], code.Columns())
		s.bytes += uint64(contents[i].Length)
	}
	if s.tables[Once].next = uint32(len(contents)); len(contents) > 0 {
		s.tables[Once].kept = between(0, uint32(len(contents)))
	}
	for i := range rest {
		s.crown = append(s.crown, rest[i:i+1])
	}
	return s
}

// Code returns the store's code.
func (s *Store) Code() *Code { return s.code }

// Bytes returns how many the streams hold, parity aside.
func (s *Store) Bytes() uint64 { return s.bytes }

// Note returns what the layer above left with this version.
func (s *Store) Note() []byte { return s.note }

// Chunks returns all that the storage nodes are to hold, as of Open or Commit.
func (s *Store) Chunks() *Set {
	all := spread(s.chunks.listed(), s.code.Columns())
	for _, copies := range s.crown {
		all.addCopies(copies, s.code)
	}
	return &all
}

func (s *Set) addCopies(copies Copies, code *Code) {
	for i := range copies {
		s.Add(&copies[i], code.Columns())
	}
}

// Numbers returns the first stripe that a place touches, and the one after its last.
func (s *Store) Numbers(p Place) (first, end uint64) {
	capacity := uint64(s.code.Capacity())
	return p.Address / capacity, (p.Address + uint64(p.Length) + capacity - 1) / capacity
}

// Holds reports whether the store has every stripe that a place touches.
func (s *Store) Holds(p Place) bool {
	first, end := s.Numbers(p)
	if p.Stream >= Streams || first >= end || end > 1<<32-1 {
		return false
	}
	t := &s.tables[p.Stream]
	for number := uint32(first); number < uint32(end); number++ {
		if !t.has(number) && (number != t.next || s.open[p.Stream].length == 0) {
			return false
		}
	}
	return true
}

// AddChunks adds to a set the chunks of a place that the store holds, as far as they are in finished stripes.
func (s *Store) AddChunks(ctx context.Context, p Place, to *Set) error {
	for number, end := s.Numbers(p); number < min(end, uint64(s.Next(p.Stream))); number++ {
		copies, err := s.find(ctx, p.Stream, uint32(number))
		if err != nil {
			return err
		}
		to.addCopies(copies, s.code)
	}
	return nil
}

// Kept returns the numbers of a stream's stripes, as ranges.
func (s *Store) Kept(stream Stream) []ledger.Range { return slices.Clone(s.tables[stream].kept) }

// Length returns the bytes in a stripe.
func (s *Store) Length(ctx context.Context, stream Stream, number uint32) (uint32, error) {
	copies, err := s.find(ctx, stream, number)
	if err != nil {
		return 0, err
	}
	return copies[0].Length, nil
}

// Sample returns a random stripe, other than those that hold the table's pages.
func (s *Store) Sample(ctx context.Context) (*Stripe, error) {
	total := uint64(len(s.crown))
	for i := range s.tables {
		total += s.tables[i].kept.Count()
	}
	at := rand.Uint64N(total)
	for stream := range Streams {
		kept := s.tables[stream].kept
		if at >= kept.Count() {
			at -= kept.Count()
			continue
		}
		copies, err := s.find(ctx, stream, kept.At([]uint64{at})[0].Offset)
		if err != nil {
			return nil, err
		}
		return &copies[rand.IntN(len(copies))], nil
	}
	return &s.crown[at][rand.IntN(len(s.crown[at]))], nil
}
