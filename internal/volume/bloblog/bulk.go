package bloblog

import (
	"context"
	"encoding/binary"
	"slices"
)

// A Bulk marks blobs of contents many at a time, in one pass over the index, where seeking each would read a page of it.
// It goes by the start of their IDs. So it may mark a blob too many, and never one too few.
type Bulk struct {
	marks  *Marks
	starts []uint64
	// Lacks is set once a blob turns out not to be in the log.
	Lacks bool
}

// NewBulk returns an empty one, which must end with Flush.
func (m *Marks) NewBulk() *Bulk { return &Bulk{marks: m} }

func startOf(id ID) uint64 { return binary.BigEndian.Uint64(id[:]) }

// Mark puts a blob of contents in, by the next Flush.
func (b *Bulk) Mark(ctx context.Context, id ID) error {
	if b.starts = append(b.starts, startOf(id)); len(b.starts) < b.marks.log.tuning.Bulk {
		return nil
	}
	return b.Flush(ctx)
}

// Flush marks the blobs that wait.
func (b *Bulk) Flush(ctx context.Context) error {
	slices.Sort(b.starts)
	l, starts, found := b.marks.log, slices.Compact(b.starts), positions{}
	b.starts = b.starts[:0]
	for run := range l.runs {
		var at uint64
		var again []ID // another entry of a blob, or another blob that starts alike
		err := l.scanRun(ctx, run, nil, func(h hit) {
			for at < uint64(len(starts)) && starts[at] < startOf(h.id) {
				at++
			}
			switch {
			case at == uint64(len(starts)) || starts[at] != startOf(h.id) || h.place.Stream != contentsStream || !l.holds(h.place):
			case found.has(at):
				again = append(again, h.id)
			default:
				found.add(at)
				b.marks.set(h)
			}
		})
		for i := 0; i < len(again) && err == nil; i++ {
			_, _, err = b.marks.Mark(ctx, again[i])
		}
		if err != nil {
			return err
		}
	}
	b.Lacks = b.Lacks || found.count() < uint64(len(starts))
	return nil
}
