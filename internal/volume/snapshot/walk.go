package snapshot

import (
	"context"
	"iter"
)

// A Node is an entry and where it lies. The root has no path and depth 0.
type Node struct {
	Path  string
	Depth int
	Entry Entry
}

// A trail is the path of the entry at hand. One buffer serves a whole walk,
// since a string for each open folder could take the square of the depth.
type trail []byte

// enter appends a name, and returns the length for leave.
func (t *trail) enter(name []byte) int {
	length := len(*t)
	if length > 0 {
		*t = append(*t, '/')
	}
	*t = append(*t, name...)
	return length
}

func (t *trail) leave(length int) { *t = (*t)[:length] }

// Walk yields root and all below it, depth first and in name order. An error
// comes with the folder that could not be read, and only a *stripe.Hole is not the end.
func (r *Reader) Walk(ctx context.Context, root *Entry) iter.Seq2[Node, error] {
	return func(yield func(Node, error) bool) {
		if err := checkRoot(root); err != nil {
			yield(Node{}, err)
			return
		}
		r.walk(ctx, root, place{}, new(trail), yield)
	}
}

func (r *Reader) walk(ctx context.Context, e *Entry, at place, path *trail, yield func(Node, error) bool) bool {
	if !yield(Node{string(*path), at.depth, *e}, nil) {
		return false
	}
	if e.Kind != Folder {
		return true
	}
	for c := r.cursor(ctx, e, at); ; {
		child, below, err := c.next(nil)
		if err != nil {
			if !yield(Node{string(*path), at.depth, *e}, err) || !isHole(err) {
				return false
			}
			continue
		}
		if child == nil {
			return true
		}
		length := path.enter(child.Name)
		if !r.walk(ctx, child, below, path, yield) {
			return false
		}
		path.leave(length)
	}
}

// Blobs visits every blob under root, as often as it is named. It reads a
// metadata blob only if visit says to descend, and reads no other. lost is
// told of each *stripe.Hole, and the walk goes on if it returns nil. Any other
// error, or a hole if lost is nil, ends the walk.
func (r *Reader) Blobs(ctx context.Context, root *Entry, visit func(id ID, metadata bool) (descend bool, err error), lost func(error) error) error {
	if err := checkRoot(root); err != nil {
		return err
	}
	return (&blobWalk{r, ctx, visit, lost}).entry(root, place{})
}

type blobWalk struct {
	r     *Reader
	ctx   context.Context
	visit func(ID, bool) (bool, error)
	lost  func(error) error
}

func (b *blobWalk) entry(e *Entry, at place) error {
	if e.Kind != Folder {
		return b.pieces(e.Pieces, 0)
	}
	c := b.r.cursor(b.ctx, e, at)
	for head := c.head(); head != nil; head = c.head() {
		var descend bool
		var err error
		if head.Kind == page {
			descend, err = b.visit(head.Pieces[0].ID, true)
		} else {
			err = b.entry(head, c.place())
		}
		if err == nil && descend {
			err = b.excuse(c.open())
		} else {
			c.skip()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *blobWalk) pieces(pieces []Piece, nesting int) error {
	for _, p := range pieces {
		if p.IsZeros() {
			continue
		}
		descend, err := b.visit(p.ID, p.Nested)
		if err == nil && descend && p.Nested {
			var list []Piece
			if list, err = b.r.list(b.ctx, p, nesting); err == nil {
				err = b.pieces(list, nesting+1)
			} else {
				err = b.excuse(err)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *blobWalk) excuse(err error) error {
	if b.lost != nil && isHole(err) {
		return b.lost(err)
	}
	return err
}
