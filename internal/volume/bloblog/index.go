package bloblog

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"slices"
	"sort"

	"github.com/storna/storna/internal/volume/stripe"
)

// The index is a few runs, each sorted by ID and never changed. A run is a tree of full pages, but for
// the last at each height. An entry counts only while the store has all the stripes of its place.
const (
	pageBits    = 7
	pageEntries = 1 << pageBits
	maxHeight   = 5
	idSize      = len(ID{})
	entrySize   = idSize + 12
	// branchSize is the first ID under a page, and the page's own entry.
	branchSize = idSize + entrySize
	streamBits = 62
)

type entry struct {
	id    ID
	place stripe.Place
}

func (e entry) appendTo(data []byte) []byte {
	data = binary.BigEndian.AppendUint64(append(data, e.id[:]...), uint64(e.place.Stream)<<streamBits|e.place.Address)
	return binary.BigEndian.AppendUint32(data, e.place.Length)
}

func entryAt(data []byte) entry {
	address := binary.BigEndian.Uint64(data[idSize:])
	return entry{ID(data), stripe.Place{
		Stream: stripe.Stream(address >> streamBits), Address: address & (1<<streamBits - 1), Length: binary.BigEndian.Uint32(data[idSize+8:]),
	}}
}

// holds also bounds what reading the place allocates.
func (l *Log) holds(p stripe.Place) bool { return p.Length <= MaxBlob+overhead && l.store.Holds(p) }

type run struct {
	_       struct{} `cbor:",toarray"`
	Top     [entrySize]byte
	Height  uint8
	Entries uint64
	// First and End are the stripes that it has to itself.
	First, End uint32
}

func (r *run) valid(capacity int) bool {
	return r.Height <= maxHeight && r.First < r.End && r.Entries > 0 && r.Entries <= 1<<(pageBits*(1+int(r.Height))) &&
		r.Entries <= uint64(r.End-r.First)*uint64(capacity/entrySize+1)
}

func itemSize(height uint8) int {
	if height == 0 {
		return entrySize
	}
	return branchSize
}

// readPage keeps the page in memory, unless it is read in bulk.
func (l *Log) readPage(ctx context.Context, e entry, height uint8, bulk bool) (page []byte, err error) {
	page, cached := l.pages.Get(e.id)
	if !cached {
		if !l.holds(e.place) {
			return nil, stripe.Lost(stripe.ErrDropped)
		}
		if page, err = l.beginEntry(ctx, e, bulk)(); err != nil {
			return nil, err
		}
	}
	if size := itemSize(height); len(page) == 0 || len(page)%size != 0 || len(page) > pageEntries*size {
		return nil, invalid(errors.New("a page has the wrong length"))
	}
	if !cached && !bulk {
		l.pages.Add(e.id, page)
	}
	return page, nil
}

// A hit is an entry, and where in the index it is.
type hit struct {
	entry
	run      int
	position uint64
}

// search looks in the largest run first. Any entry that counts will do, since all lead to the same bytes.
func (l *Log) search(ctx context.Context, id ID) (hit, error) {
	var hole error
	filtered := l.filter != nil && !l.filter.has(id)
	for i, r := range l.runs {
		if filtered && l.inFilter[r] {
			continue
		}
		found, ok, err := l.searchRun(ctx, r, id)
		switch {
		case ok && l.holds(found.place):
			found.run = i
			return found, nil
		case err != nil && !stripe.IsHole(err):
			return hit{}, err
		case err != nil && (hole == nil || errors.Is(hole, stripe.ErrDropped) || !stripe.IsFinal(err)):
			hole = err
		}
	}
	if hole == nil {
		return hit{}, errAbsent
	}
	return hit{}, hole
}

var errAbsent = stripe.Lost(stripe.ErrDropped)

func (l *Log) searchRun(ctx context.Context, r *run, id ID) (found hit, ok bool, err error) {
	found.entry = entryAt(r.Top[:])
	for height := r.Height; ; height-- {
		page, err := l.readPage(ctx, found.entry, height, false)
		if err != nil {
			return found, false, err
		}
		size := itemSize(height)
		at := sort.Search(len(page)/size, func(i int) bool { return bytes.Compare(page[i*size:][:idSize], id[:]) > 0 }) - 1
		if at < 0 {
			return found, false, nil
		}
		found.entry, found.position = entryAt(page[(at+1)*size-entrySize:]), found.position<<pageBits|uint64(at)
		if height == 0 {
			return found, found.id == id && found.position < r.Entries, nil
		}
	}
}

// A leaf is a page of entries, and the position of its first.
type leaf struct {
	position uint64
	entries  []byte
}

// leaves yields a run's pages of entries in order. It passes over those in stripes that were
// dropped as lost, and if only is set, over those with none of its positions.
func (l *Log) leaves(ctx context.Context, r *run, only positions) iter.Seq2[leaf, error] {
	return func(yield func(leaf, error) bool) {
		// IDs must ascend at each height, so no page can be made to stand for many.
		var last [maxHeight + 1][]byte
		var descend func(e entry, height uint8, position uint64) bool
		descend = func(e entry, height uint8, position uint64) bool {
			if bits := pageBits * (height + 1); only != nil && !only.overlaps(position<<bits, (position+1)<<bits) {
				return true
			}
			page, err := l.readPage(ctx, e, height, true)
			switch {
			case errors.Is(err, stripe.ErrDropped):
				return true
			case err == nil && !ascends(page, itemSize(height), &last[height]):
				return yield(leaf{}, invalid(errors.New("a run is out of order")))
			case err == nil && height == 0 && position<<pageBits+uint64(len(page)/entrySize) > r.Entries:
				return yield(leaf{}, invalid(errors.New("a run has more entries than it counts")))
			case err != nil || height == 0:
				return yield(leaf{position << pageBits, page}, err)
			}
			for at := range len(page) / branchSize {
				if !descend(entryAt(page[at*branchSize+idSize:]), height-1, position<<pageBits|uint64(at)) {
					return false
				}
			}
			return true
		}
		descend(entryAt(r.Top[:]), r.Height, 0)
	}
}

// ascends reports whether a page's IDs go on upwards from last, which it advances.
func ascends(page []byte, size int, last *[]byte) bool {
	for item := range slices.Chunk(page, size) {
		if bytes.Compare(*last, item[:idSize]) >= 0 {
			return false
		}
		*last = item[:idSize]
	}
	return true
}

// scanRun visits the entries of a run, or only those at some positions.
func (l *Log) scanRun(ctx context.Context, run int, only positions, visit func(hit)) error {
	for page, err := range l.leaves(ctx, l.runs[run], only) {
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		for at := range len(page.entries) / entrySize {
			if position := page.position + uint64(at); only == nil || only.has(position) {
				visit(hit{entryAt(page.entries[at*entrySize:]), run, position})
			}
		}
	}
	return nil
}
