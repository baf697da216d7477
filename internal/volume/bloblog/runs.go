package bloblog

import (
	"bytes"
	"context"
	"encoding/binary"
	"iter"
	"slices"

	"github.com/storna/storna/ledger"
)

// A runWriter writes entries that come in order.
type runWriter struct {
	*Log
	run    run
	levels [][]byte // the page being filled, at each height
}

func (l *Log) newRunWriter() *runWriter {
	return &runWriter{Log: l, run: run{First: l.store.Next(indexStream)}}
}

func (w *runWriter) add(ctx context.Context, encoded []byte) error {
	w.run.Entries++
	return w.push(ctx, 0, encoded)
}

func (w *runWriter) push(ctx context.Context, height uint8, item []byte) error {
	if int(height) == len(w.levels) {
		w.levels = append(w.levels, nil)
	}
	if w.levels[height] = append(w.levels[height], item...); len(w.levels[height]) < pageEntries*itemSize(height) {
		return nil
	}
	return w.endPage(ctx, height)
}

func (w *runWriter) endPage(ctx context.Context, height uint8) error {
	page := w.levels[height]
	e := entry{w.keys.name(indexStream, page), w.store.NextPlace(indexStream, len(page)+overhead)}
	if err := w.store.Append(ctx, indexStream, w.keys.seal(e.id, frame(page), Off)); err != nil {
		return err
	}
	item := e.appendTo(slices.Clone(page[:idSize]))
	w.levels[height] = page[:0]
	return w.push(ctx, height+1, item)
}

// finish adds the run to the index, unless it is empty.
func (w *runWriter) finish(ctx context.Context) error {
	if w.run.Entries == 0 {
		return nil
	}
	for height := uint8(0); ; height++ {
		page := w.levels[height]
		if height > 0 && int(height) == len(w.levels)-1 && len(page) == branchSize {
			w.run.Top, w.run.Height = [entrySize]byte(page[idSize:]), height-1
			break
		}
		if len(page) > 0 {
			if err := w.endPage(ctx, height); err != nil {
				return err
			}
		}
	}
	err := w.store.Cut(ctx, indexStream)
	w.run.End = w.store.Next(indexStream)
	w.runs = append(w.runs, &w.run)
	if w.filter != nil {
		w.inFilter[&w.run] = true
	}
	return err
}

// A cursor is one input of a merge.
type cursor struct {
	next     func() (leaf, error, bool)
	entries  []byte
	filtered bool
}

func (c *cursor) fill() error {
	if len(c.entries) > 0 {
		return nil
	}
	page, err, _ := c.next()
	c.entries = page.entries
	return err
}

// flushIndex makes one run of the fresh entries and the runs from an index on. It takes in earlier runs too,
// until each is over twice as long as all after it: so runs are few, and a small update rewrites only small ones.
func (l *Log) flushIndex(ctx context.Context, from int) error {
	if err := l.drain(ctx, 0); err != nil || len(l.fresh) == 0 && from == len(l.runs) {
		return err
	}
	total := uint64(len(l.fresh))
	for _, r := range l.runs[from:] {
		total += r.Entries
	}
	for ; from > l.frozen && l.runs[from-1].Entries <= 2*total; from-- {
		total += l.runs[from-1].Entries
	}
	merged := slices.Clone(l.runs[from:])
	cursors := []*cursor{{entries: l.takeFresh(), next: func() (leaf, error, bool) { return leaf{}, nil, false }}}
	for _, r := range merged {
		next, stop := iter.Pull2(l.leaves(ctx, r, nil))
		defer stop()
		cursors = append(cursors, &cursor{next: next, filtered: l.inFilter[r]})
	}
	l.runs = l.runs[:from]
	if err := l.merge(ctx, cursors); err != nil {
		return err
	}
	var dropped []uint32
	for _, r := range merged {
		for number := r.First; number < r.End; number++ {
			dropped = append(dropped, number)
		}
		delete(l.inFilter, r)
	}
	return l.store.Drop(ctx, indexStream, dropped)
}

func (l *Log) takeFresh() []byte {
	sorted := make([]entry, 0, len(l.fresh))
	for id, place := range l.fresh {
		sorted = append(sorted, entry{id, place})
	}
	clear(l.fresh)
	slices.SortFunc(sorted, func(a, b entry) int { return bytes.Compare(a.id[:], b.id[:]) })
	encoded := make([]byte, 0, len(sorted)*entrySize)
	for _, e := range sorted {
		encoded = e.appendTo(encoded)
	}
	return encoded
}

// merge keeps one entry of each blob that is still stored: that of the first cursor which has one.
func (l *Log) merge(ctx context.Context, cursors []*cursor) error {
	w := l.newRunWriter()
	var last ID
	for {
		var least *cursor
		for _, c := range cursors {
			if err := c.fill(); err != nil {
				return err
			}
			if len(c.entries) > 0 && (least == nil || bytes.Compare(c.entries[:idSize], least.entries[:idSize]) < 0) {
				least = c
			}
		}
		if least == nil {
			return w.finish(ctx)
		}
		encoded := least.entries[:entrySize]
		least.entries = least.entries[entrySize:]
		e := entryAt(encoded)
		if e.id == last || !l.holds(e.place) {
			continue
		}
		if last = e.id; l.filter != nil && !least.filtered {
			l.filter.add(e.id)
		}
		if err := w.add(ctx, encoded); err != nil {
			return err
		}
	}
}

// A filter is a Bloom filter of the runs that one long put has written, so that a new blob need not be sought in them.
type filter []uint64

const filterWords = 4 << 20 // 32 MiB: under 6% of false hits at 40 million blobs

func (f filter) at(id ID) (word *uint64, mask uint64) {
	for _, b := range id[16:20] {
		mask |= 1 << (b & 63)
	}
	return &f[binary.BigEndian.Uint64(id[8:])%filterWords], mask
}

func (f filter) add(id ID) {
	word, mask := f.at(id)
	*word |= mask
}

func (f filter) has(id ID) bool {
	word, mask := f.at(id)
	return *word&mask == mask
}

// firstRunIn returns the first run that has any of these stripes, or has lost one, or else the number of runs.
func (l *Log) firstRunIn(numbers []uint32) int {
	kept := l.store.Kept(indexStream)
	for i, r := range l.runs {
		lost := ledger.Labels{{Start: r.First, End: r.End}}.Minus(kept)
		if at, _ := slices.BinarySearch(numbers, r.First); len(lost) > 0 || at < len(numbers) && numbers[at] < r.End {
			return i
		}
	}
	return len(l.runs)
}
