package snapshot

import (
	"bytes"
	"context"
	"iter"
)

// A Change is an entry that was added (Old is nil), removed (New is nil) or changed.
type Change struct {
	Path     string
	Old, New *Entry
}

// Diff yields what differs between two trees, in the order of Walk. Either
// root may be nil, and their names do not count. A folder in both trees is
// changed only if its own metadata is; all below a folder in just one of them
// is reported too. Equal subtrees and pages are not read.
//
// An error comes with the folder's path. After a *stripe.Hole it goes on, and
// says nothing about the names that the lost page may have held.
func (r *Reader) Diff(ctx context.Context, old, next *Entry) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		for _, root := range []*Entry{old, next} {
			if root == nil {
				continue
			}
			if err := checkRoot(root); err != nil {
				yield(Change{}, err)
				return
			}
		}
		if old != nil || next != nil {
			(&differ{r: r, ctx: ctx, yield: yield}).entries(side{entry: old}, side{entry: next})
		}
	}
}

// A differ's methods return whether to go on.
type differ struct {
	r     *Reader
	ctx   context.Context
	yield func(Change, error) bool
	path  trail
}

// A side is what one tree has at a path, if anything.
type side struct {
	entry *Entry
	at    place
}

// copied keeps what a caller does with a change from the walk, and the change from pinning a page.
func (s side) copied() *Entry {
	if s.entry == nil {
		return nil
	}
	return new(*s.entry)
}

func (s side) isFolder() bool { return s.entry != nil && s.entry.Kind == Folder }

func (d *differ) entries(old, next side) bool {
	same := old.entry != nil && next.entry != nil && old.entry.SameMetadata(next.entry) &&
		(old.isFolder() && next.isFolder() || old.entry.SameContents(next.entry))
	if !same && !d.yield(Change{string(d.path), old.copied(), next.copied()}, nil) {
		return false
	}
	if !old.isFolder() && !next.isFolder() {
		return true
	}
	return d.children(d.r.cursor(d.ctx, old.entry, old.at), d.r.cursor(d.ctx, next.entry, next.at))
}

func (d *differ) children(old, next *cursor) bool {
	unknown := []byte{} // the limit of the lost pages so far
	for {
		a, b := earliest(old.head(), next.head())
		var opened *cursor
		switch {
		case a == nil && b == nil:
			return true
		case isPage(a) && isPage(b) && a.Pieces[0] == b.Pieces[0] && a.tally() == b.tally():
			old.skip()
			next.skip()
			continue
		case isPage(a) && (b == nil || a.level() >= b.level()):
			opened = old
		case isPage(b):
			opened = next
		default:
			x, y := old.take(a), next.take(b)
			if a == nil {
				a = b
			}
			if before(a.Name, unknown) {
				continue
			}
			length := d.path.enter(a.Name)
			if !d.entries(x, y) {
				return false
			}
			d.path.leave(length)
			continue
		}
		limit := opened.limit()
		if err := opened.open(); err != nil {
			if !d.yield(Change{Path: string(d.path)}, err) || !isHole(err) {
				return false
			}
			if unknown != nil && before(unknown, limit) {
				unknown = limit
			}
		}
	}
}

// earliest drops the later of two heads.
func earliest(a, b *Entry) (*Entry, *Entry) {
	if a != nil && b != nil {
		if order := bytes.Compare(a.Name, b.Name); order < 0 {
			return a, nil
		} else if order > 0 {
			return nil, b
		}
	}
	return a, b
}

func isPage(e *Entry) bool { return e != nil && e.Kind == page }

// take passes over head, unless it is nil.
func (c *cursor) take(head *Entry) side {
	if head == nil {
		return side{}
	}
	c.skip()
	return side{head, c.place()}
}
