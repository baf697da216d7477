package chunks

import (
	"cmp"
	"context"
	"os"
	"slices"

	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A Want names a chunk that is known to have been committed.
type Want struct {
	Shelf tree.Hash
	Label por.Label
	// Inline says that the chunk is expected in its header, which spares a look at its cell.
	Inline bool
}

// A Chunk is what reading a Want gave.
type Chunk struct {
	Data []byte
	Tag  por.Tag
	Err  error
}

// A Batch reads many chunks in one pass over the disk. The zero value is ready, and reuses its memory.
type Batch struct{ memory []byte }

// A stop is one read of a pass.
type stop struct {
	want  int
	file  file
	at    int64
	size  int64
	place uint64 // on the disk, or 0 if the system does not say
}

// Read returns the chunks in the order of wants. They stay valid until the next call.
func (b *Batch) Read(ctx context.Context, s Store, wants []Want) []Chunk {
	found := make([]Chunk, len(wants))
	stops := make([]stop, 0, len(wants))
	need := spanSize
	for i, want := range wants {
		if err := ctx.Err(); err != nil {
			found[i].Err = err
			continue
		}
		f, err := s.open(want.Shelf, want.Label, os.O_RDONLY)
		if err != nil {
			found[i].Err = err
			continue
		}
		defer f.Close()
		stops = append(stops, stopAt(i, f, want))
		if !want.Inline {
			need += spanSize
		}
	}
	slices.SortStableFunc(stops, func(a, b stop) int { return cmp.Compare(a.place, b.place) })
	// With every read in its queue, a disk can take them as they pass under its head.
	for _, stop := range stops {
		if want := wants[stop.want]; stop.file.layout == plain && !want.Inline {
			willRead(stop.file.File, plain.headerAt(want.Label.Offset), headerSize)
		}
		willRead(stop.file.File, stop.at, stop.size)
	}
	b.memory = slices.Grow(b.memory[:0], need)
	free := b.memory[:need]
	for _, stop := range stops {
		want, chunk := wants[stop.want], &found[stop.want]
		switch {
		case ctx.Err() != nil:
			chunk.Err = ctx.Err()
		case want.Inline:
			chunk.Data, chunk.Tag, chunk.Err = stop.file.readCell(want.Shelf, want.Label, free)
			chunk.Data = slices.Clone(chunk.Data)
		default:
			chunk.Data, chunk.Tag, chunk.Err = stop.file.readSpan(want.Shelf, want.Label, free)
			free = free[spanSize:]
		}
	}
	return found
}

func stopAt(i int, f file, want Want) stop {
	s, offset := stop{want: i, file: f}, want.Label.Offset
	switch {
	case want.Inline:
		s.at, s.size = f.layout.headerAt(offset), headerSize
	case f.layout == plain:
		s.at, s.size = plain.cellAt(offset), por.ChunkSize
	default:
		s.at, s.size = spanAt(offset), spanSize
	}
	s.place = placeOnDisk(f.File, s.at)
	return s
}

// readSpan is readCell in one read, by the header's copy, where that is whole. buffer holds spanSize bytes.
//
// A copy is written with its data, before the tag is checked, so it does not show that the chunk exists.
func (f file) readSpan(shelf tree.Hash, label por.Label, buffer []byte) ([]byte, por.Tag, error) {
	if f.layout == paired {
		at := spanAt(label.Offset)
		n, _ := f.ReadAt(buffer[:spanSize], at) // the file may end within the span, and the checksums decide
		clear(buffer[n:spanSize])
		h := header(buffer[copyAt(label.Offset)-at:])
		if h.valid(shelf, label) {
			data := buffer[paired.cellAt(label.Offset)-at:][:h.length()]
			if h.covers(data) {
				return data, h.tag(), nil
			}
		}
	}
	return f.readCell(shelf, label, buffer)
}
