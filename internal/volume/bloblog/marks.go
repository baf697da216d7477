package bloblog

import (
	"cmp"
	"context"
	"slices"

	"github.com/storna/storna/internal/volume/stripe"
)

// Marks is a set of a log's blobs, at one bit for each entry of the index. It holds until the log is next changed.
type Marks struct {
	log  *Log
	runs []positions
}

// NewMarks returns an empty set. A log that was changed must have been flushed.
func (l *Log) NewMarks() *Marks {
	m := &Marks{log: l}
	for range l.runs {
		m.runs = append(m.runs, positions{})
	}
	return m
}

func (m *Marks) has(h hit) bool { return m.runs[h.run].has(h.position) }

func (m *Marks) set(h hit) { m.runs[h.run].add(h.position) }

// scan visits the marked entries, and reads no page of the index that does not lead to one.
func (m *Marks) scan(ctx context.Context, visit func(hit)) error {
	for run, marked := range m.runs {
		if err := m.log.scanRun(ctx, run, marked, visit); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Mark puts a blob in, and reports whether it was not in before. If the log lacks it, the error is a final hole.
func (m *Marks) Mark(ctx context.Context, id ID) (place stripe.Place, first bool, err error) {
	found, err := m.log.search(ctx, id)
	if err != nil || m.has(found) {
		return found.place, false, err
	}
	m.set(found)
	return found.place, true, nil
}

// Count returns the number of blobs.
func (m *Marks) Count() (count uint64) {
	for _, marked := range m.runs {
		count += marked.count()
	}
	return count
}

func byPlace(a, b entry) int {
	return cmp.Or(cmp.Compare(a.place.Stream, b.place.Stream), cmp.Compare(a.place.Address, b.place.Address), slices.Compare(a.id[:], b.id[:]))
}

// inOrder hands over the marked entries in the order of their places, a batch for each scan of the index.
func (m *Marks) inOrder(ctx context.Context, use func([]entry) error) error {
	sortedAtOnce := m.log.tuning.Sorted
	for after := (*entry)(nil); ; {
		var batch []entry
		var limit *entry
		trim := func() {
			if slices.SortFunc(batch, byPlace); len(batch) > sortedAtOnce {
				batch, limit = batch[:sortedAtOnce], new(batch[sortedAtOnce-1])
			}
		}
		err := m.scan(ctx, func(h hit) {
			if (after == nil || byPlace(h.entry, *after) > 0) && (limit == nil || byPlace(h.entry, *limit) < 0) {
				if batch = append(batch, h.entry); len(batch) == 2*sortedAtOnce {
					trim()
				}
			}
		})
		if trim(); err == nil {
			err = use(batch)
		}
		if after = limit; err != nil || limit == nil {
			return err
		}
	}
}

// aheadBytes is how far reading runs ahead of use.
const aheadBytes = 12 << 20

// readAhead reads entries in turn. start begins each, and use takes what that gave.
func readAhead(entries []entry, start func(entry) func() ([]byte, error), use func(entry, []byte, error) error) error {
	var waits []func() ([]byte, error)
	for ahead := 0; len(entries) > 0; entries, waits = entries[1:], waits[1:] {
		for len(waits) < min(len(entries), 4096) && ahead < aheadBytes {
			next := entries[len(waits)]
			waits, ahead = append(waits, start(next)), ahead+int(next.place.Length)
		}
		data, err := waits[0]()
		waits[0], ahead = nil, ahead-int(entries[0].place.Length)
		if err := use(entries[0], data, err); err != nil {
			return err
		}
	}
	return nil
}

// Read fetches and checks the marked blobs that want accepts, in the order in which they are stored. It tells visit how each went.
func (m *Marks) Read(ctx context.Context, want func(ID, stripe.Place) bool, visit func(ID, stripe.Place, error) error) error {
	return m.inOrder(ctx, func(entries []entry) error {
		entries = slices.DeleteFunc(entries, func(e entry) bool { return !want(e.id, e.place) })
		return readAhead(entries, func(e entry) func() ([]byte, error) { return m.log.beginEntry(ctx, e, true) },
			func(e entry, _ []byte, err error) error { return visit(e.id, e.place, err) })
	})
}

// beginMove reads a blob as it is stored, and checks it.
func (l *Log) beginMove(ctx context.Context, e entry) func() ([]byte, error) {
	return l.beginSealed(ctx, e, true, func(sealed []byte) ([]byte, error) {
		_, err := l.keys.open(e, slices.Clone(sealed))
		return sealed, err
	})
}

// CopyTo gives another log with the same key those of the marked blobs that it lacks. It passes over those that are gone for good.
func (m *Marks) CopyTo(ctx context.Context, to *Log) error {
	return m.inOrder(ctx, func(all []entry) error {
		lacking := all[:0]
		for _, e := range all {
			if stored, err := to.Has(ctx, e.id); err != nil {
				return err
			} else if !stored {
				lacking = append(lacking, e)
			}
		}
		return readAhead(lacking, func(e entry) func() ([]byte, error) { return m.log.beginMove(ctx, e) }, func(e entry, sealed []byte, err error) error {
			if err == nil {
				return to.AddSealed(ctx, e.id, e.place.Stream != contentsStream, sealed)
			} else if IsGone(err) {
				return nil
			}
			return err
		})
	})
}
