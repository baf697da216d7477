package snapshot

import (
	"context"
	"io"
	"iter"

	"github.com/storna/storna/internal/plumbing/codec"
)

// Pieces yields a file's blobs and holes in order; an inline file has none.
// For a lost list it yields the nested piece with a *stripe.Hole, and goes on.
func (r *Reader) Pieces(ctx context.Context, file *Entry) iter.Seq2[Piece, error] {
	return func(yield func(Piece, error) bool) {
		err := checkRoot(file)
		if err == nil && file.Kind != File {
			err = ErrNotFile
		}
		if err != nil {
			yield(Piece{}, err)
			return
		}
		r.leaves(ctx, file.Pieces, 0, yield)
	}
}

func (r *Reader) leaves(ctx context.Context, pieces []Piece, nesting int, yield func(Piece, error) bool) bool {
	for _, p := range pieces {
		var more bool
		if !p.Nested {
			more = yield(p, nil)
		} else if list, err := r.list(ctx, p, nesting); err != nil {
			more = yield(p, err) && isHole(err)
		} else {
			more = r.leaves(ctx, list, nesting+1, yield)
		}
		if !more {
			return false
		}
	}
	return true
}

// list reads a nested piece that lies within so many other lists.
func (r *Reader) list(ctx context.Context, p Piece, nesting int) ([]Piece, error) {
	if nesting >= maxLevels {
		return nil, malformed("a file's lists nest too deeply")
	}
	data, err := r.get(ctx, p.ID)
	if err != nil {
		return nil, err
	}
	pieces, err := codec.Decode[[]Piece](data)
	if err != nil {
		return nil, malformed("%w", err)
	}
	if len(pieces) > maxListPieces {
		return nil, malformed("a list has too many pieces")
	}
	if err := checkPieces(pieces, p.Size); err != nil {
		return nil, malformed("a list %w", err)
	}
	return pieces, nil
}

// An extent is a piece and where it starts in its file.
type extent struct {
	Piece
	start uint64
}

func (e extent) end() uint64 { return e.start + e.Size }

func (e extent) holds(offset uint64) bool { return offset >= e.start && offset < e.end() }

// A locator finds a file's pieces by offset, and keeps the lists on the way to the last one.
type locator struct {
	file  *Entry
	lists []openList
}

type openList struct {
	extent
	pieces []Piece
}

// locate returns the leaf at an offset within a checked file that is not inline.
func (l *locator) locate(ctx context.Context, r *Reader, offset uint64) (extent, error) {
	pieces, start := l.file.Pieces, uint64(0)
	for nesting := 0; ; nesting++ {
		for offset-start >= pieces[0].Size {
			pieces, start = pieces[1:], start+pieces[0].Size
		}
		found := extent{pieces[0], start}
		if !found.Nested {
			return found, nil
		}
		if nesting == len(l.lists) || l.lists[nesting].extent != found {
			list, err := r.list(ctx, found.Piece, nesting)
			if err != nil {
				return extent{}, err
			}
			l.lists = append(l.lists[:nesting], openList{found, list})
		}
		pieces = l.lists[nesting].pieces
	}
}

func writeZeros(ctx context.Context, out io.Writer, size uint64) error {
	for size > 0 {
		if err := ctx.Err(); err != nil {
			return err
		}
		n := min(size, uint64(len(zeros)))
		if _, err := out.Write(zeros[:n]); err != nil {
			return err
		}
		size -= n
	}
	return nil
}
