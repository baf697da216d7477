package snapshot

import (
	"bytes"
	"context"
)

// maxHeld bounds the encoded pages on the way from a root to an entry, all of
// which a walk holds at once. Depth alone would allow gigabytes.
const maxHeld = 64 << 20

// A place is where an entry lies below its root.
type place struct {
	depth int
	held  uint64 // bytes in the pages above it
}

// A frame is what is left of one page.
type frame struct {
	rest  []Entry
	limit []byte // all its names come before this one; nil at the folder's end
	held  uint64
}

// A cursor moves through one folder in name order. Its head is a child, or a
// page that the caller may open or pass over unread. The first head is the
// folder's top page, which has no name.
type cursor struct {
	r      *Reader
	ctx    context.Context
	depth  int // of the children
	frames []frame
}

// cursor opens a checked entry. All but a folder, and nil, have no children.
func (r *Reader) cursor(ctx context.Context, folder *Entry, at place) *cursor {
	c := &cursor{r: r, ctx: ctx, depth: at.depth + 1}
	if folder != nil && folder.Kind == Folder && len(folder.Pieces) > 0 {
		top := Entry{Kind: page, Mode: maxLevels, Pieces: folder.Pieces}
		top.setTally(folder.tally())
		c.frames = []frame{{rest: []Entry{top}, held: at.held}}
	}
	return c
}

// head returns nil at the end.
func (c *cursor) head() *Entry {
	for len(c.frames) > 0 {
		if f := c.frame(); len(f.rest) > 0 {
			return &f.rest[0]
		}
		c.frames = c.frames[:len(c.frames)-1]
	}
	return nil
}

func (c *cursor) frame() *frame { return &c.frames[len(c.frames)-1] }

// place returns where the head lies.
func (c *cursor) place() place { return place{c.depth, c.frame().held} }

// limit returns the name that follows the head, or nil if none does.
func (c *cursor) limit() []byte {
	f := c.frame()
	if len(f.rest) > 1 {
		return f.rest[1].Name
	}
	return f.limit
}

// before reports whether a name comes before a limit.
func before(name, limit []byte) bool { return limit == nil || bytes.Compare(name, limit) < 0 }

func (c *cursor) skip() { c.frame().rest = c.frame().rest[1:] }

// open replaces the head, a page, with its entries. If it fails, the page is passed over.
func (c *cursor) open() error {
	e, limit := c.head(), c.limit()
	piece := e.Pieces[0]
	held := c.frame().held + piece.Size
	c.skip()
	if c.depth > MaxDepth || held > maxHeld {
		return malformed("its folders nest too deeply")
	}
	p, err := c.r.page(c.ctx, piece)
	if err == nil {
		err = p.fits(e, limit)
	}
	if err == nil {
		c.frames = append(c.frames, frame{p.entries, limit, held})
	}
	return err
}

// next returns the next child that is not before from, and where it lies, or nil at the end.
func (c *cursor) next(from []byte) (*Entry, place, error) {
	for e := c.head(); e != nil; e = c.head() {
		switch {
		case e.Kind == page && before(from, c.limit()):
			if err := c.open(); err != nil {
				return nil, place{}, err
			}
		case e.Kind == page || bytes.Compare(e.Name, from) < 0:
			c.skip()
		default:
			c.skip()
			return e, c.place(), nil
		}
	}
	return nil, place{}, nil
}

// find returns the child of this name, or nil. It opens only pages that could hold it.
func (c *cursor) find(name []byte) (*Entry, place, error) {
	for e := c.head(); e != nil; e = c.head() {
		switch order := bytes.Compare(e.Name, name); {
		case order > 0:
			return nil, place{}, nil
		case e.Kind == page && before(name, c.limit()):
			if err := c.open(); err != nil {
				return nil, place{}, err
			}
		case order == 0:
			return e, c.place(), nil
		default:
			c.skip()
		}
	}
	return nil, place{}, nil
}
