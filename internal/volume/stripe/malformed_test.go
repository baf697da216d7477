package stripe

import (
	"context"
	"math"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// shelf serves what a stranger chose to store at 1+2, by offset.
type shelf struct{ stripes [][]byte }

func (s *shelf) put(data []byte) Copies {
	s.stripes = append(s.stripes, data)
	return Copies{{Length: uint32(len(data)), Offsets: []uint32{uint32(len(s.stripes) - 1)}, Sum: sumOf([][]byte{data})}}
}

func (s *shelf) Fetch(_ context.Context, of *Stripe, underWay func()) ([][]byte, error) {
	underWay()
	data := make([]byte, of.Length)
	copy(data, s.stripes[int(of.Offsets[0]%uint32(len(s.stripes)))])
	return [][]byte{data}, nil
}

func (s *shelf) FetchPiece(ctx context.Context, of *Stripe, _ int) ([]byte, error) {
	pieces, err := s.Fetch(ctx, of, func() {})
	return pieces[0], err
}

// A stranger is a store of one stripe under one leaf, in parts that can be changed.
type stranger struct {
	shelf
	leaf   []document
	head   head
	levels uint8
	// page and top change where the leaf and the head are said to be.
	page func(*document)
	top  func(*Top)
}

func newStranger() *stranger {
	s := &stranger{page: func(*document) {}, top: func(*Top) {}}
	s.leaf = []document{{s.put([]byte("contents"))}}
	s.head.Streams = []storedTable{{Next: 1, Kept: between(0, 1), Height: 1, Slots: make([]document, 1)}, {}, {}}
	return s
}

func (s *stranger) open(ctx context.Context, leaf, head []byte) (*Store, error) {
	if leaf == nil {
		leaf = codec.Encode(s.leaf)
	}
	s.head.Streams[0].Slots[0] = document{s.put(leaf)}
	if s.page(&s.head.Streams[0].Slots[0]); head == nil {
		head = codec.Encode(s.head)
	}
	top := Top{Levels: s.levels, Copies: s.put(head)}
	for range s.levels {
		top.Copies = s.put(codec.Encode(document{top.Copies}))
	}
	s.top(&top)
	code, _ := NewCode(Key{}, 1, 2)
	return Open(ctx, code, s, "", top)
}

func readFirst(ctx context.Context, store *Store) ([]byte, error) {
	wait, err := store.Begin(ctx, Place{Length: 8}, true)
	if err != nil {
		return nil, err
	}
	return wait()
}

func TestMalformedTablesAreRefused(t *testing.T) {
	first := func(s *stranger) *Stripe { return &s.leaf[0][0][0] }
	for name, change := range map[string]func(*stranger){
		"":                      func(s *stranger) { s.levels = MaxLevels },
		"a deep head":           func(s *stranger) { s.levels = MaxLevels + 1 },
		"no top":                func(s *stranger) { s.top = func(top *Top) { top.Copies = nil } },
		"a head that is a list": func(s *stranger) { s.levels, s.top = 1, func(top *Top) { top.Levels = 0 } },
		"two streams":           func(s *stranger) { s.head.Streams = s.head.Streams[:2] },
		"four streams":          func(s *stranger) { s.head.Streams = append(s.head.Streams, storedTable{}) },
		"two of three columns":  func(s *stranger) { s.head.Chunks = make([]ledger.Labels, 2) },
		"backward chunks":       func(s *stranger) { s.head.Chunks = []ledger.Labels{between(2, 1)} },
		"a high table":          func(s *stranger) { s.head.Streams[1].Height = maxHeight + 1 },
		"a low table":           func(s *stranger) { s.head.Streams[1].Next = 257 },
		"backward numbers":      func(s *stranger) { s.head.Streams[1].Kept = between(1, 0) },
		"numbers to come":       func(s *stranger) { s.head.Streams[1].Kept = between(0, 1) },
		"numbers in an extent": func(s *stranger) {
			s.head.Streams[1] = storedTable{Next: 1, Kept: numbers{{Extent: por.Extent{1}, End: 1}}}
		},
		"a wide branch": func(s *stranger) { s.head.Streams[0].Slots = make([]document, 65) },
		"a wide leaf":   func(s *stranger) { s.leaf = append(s.leaf, make([]document, 256)...) },
		"no page":       func(s *stranger) { s.page = func(d *document) { *d = nil } },
		"a page without a hash": func(s *stranger) {
			s.page = func(d *document) { (*d)[0][0].Sum, (*d)[0][0].Tags = nil, make([]byte, 3*por.TagSize) }
		},
		"a long page": func(s *stranger) {
			s.head.Streams[1] = storedTable{Height: 1, Slots: []document{slices.Repeat(document{s.put(make([]byte, 131_000))}, 513)}}
		},
		"no stripe":       func(s *stranger) { s.leaf[0] = nil },
		"two stripes":     func(s *stranger) { s.leaf[0] = append(s.leaf[0], s.leaf[0][0]) },
		"no copy":         func(s *stranger) { s.leaf[0][0] = nil },
		"three copies":    func(s *stranger) { s.leaf[0][0] = slices.Repeat(s.leaf[0][0], 3) },
		"unequal copies":  func(s *stranger) { s.leaf[0][0] = append(s.leaf[0][0], s.put([]byte("more contents"))...) },
		"an empty stripe": func(s *stranger) { s.leaf = append(s.leaf, document{s.put(nil)}) },
		"a short stripe":  func(s *stranger) { first(s).Length = 7 },
		"a long stripe":   func(s *stranger) { first(s).Length = 1 << 17 },
		"no offset":       func(s *stranger) { first(s).Offsets = nil },
		"two offsets":     func(s *stranger) { first(s).Offsets = []uint32{0, 0} },
		"the last offset": func(s *stranger) { first(s).Offsets = []uint32{math.MaxUint32} },
		"few tags":        func(s *stranger) { first(s).Tags = make([]byte, por.TagSize) },
		"a short hash":    func(s *stranger) { first(s).Sum = []byte{1} },
		"nothing binding": func(s *stranger) { first(s).Sum = nil },
	} {
		s := newStranger()
		change(s)
		store, err := s.open(t.Context(), nil, nil)
		if err == nil {
			_, err = readFirst(t.Context(), store)
		}
		if (err == nil) != (name == "") || IsHole(err) {
			t.Errorf("%q gave %v", name, err)
		}
	}
}

func TestOneLabelWithTwoLengthsIsFetchedTwice(t *testing.T) {
	s := newStranger()
	longer := s.leaf[0][0][0]
	longer.Length = 100
	s.leaf, s.head.Streams[0].Next, s.head.Streams[0].Kept = append(s.leaf, document{{longer}}), 2, between(0, 2)
	store, err := s.open(t.Context(), nil, nil)
	if err == nil {
		_, err = readFirst(t.Context(), store)
	}
	if err != nil {
		t.Fatal(err)
	}
	wait, err := store.Begin(t.Context(), Place{Address: uint64(store.code.Capacity()) + 90, Length: 10}, false)
	if err == nil {
		_, err = wait()
	}
	if err != nil {
		t.Fatal(err)
	}
}

func FuzzOpen(f *testing.F) {
	s := newStranger()
	if _, err := s.open(f.Context(), nil, nil); err != nil {
		f.Fatal(err)
	}
	f.Add(codec.Encode(s.leaf), codec.Encode(s.head))
	f.Fuzz(func(t *testing.T, leaf, head []byte) {
		store, err := newStranger().open(t.Context(), leaf, head)
		if err != nil {
			return
		}
		if data, err := readFirst(t.Context(), store); err == nil && len(data) != 8 || !store.Chunks().Labels(2).Valid() {
			t.Fatal("it gave something invalid")
		}
	})
}
