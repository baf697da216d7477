package snapshot

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
)

// An Edit puts an entry, with all below it, at a path, whose last part becomes
// its name. A nil Entry removes whatever is there.
type Edit struct {
	Path  string
	Entry *Entry
}

var errTooDeep = fmt.Errorf("folders may nest only %d deep", MaxDepth)

// Apply returns root as it is after the edits, in order. It makes missing
// parents, refuses to put anything below a file or a link (ErrNotFolder), and
// rewrites only the pages on the way. The result is the tree that writing
// everything anew would give.
func Apply(ctx context.Context, r *Reader, w *Writer, root Entry, edits []Edit) (Entry, error) {
	if err := checkRoot(&root); err != nil {
		return Entry{}, err
	}
	var top plan
	for _, edit := range edits {
		if err := top.add(edit); err != nil {
			return Entry{}, &fs.PathError{Op: "edit", Path: edit.Path, Err: err}
		}
	}
	edited, err := (&editor{r, w, ctx}).entry(&root, place{}, &top)
	if err != nil {
		return Entry{}, err
	}
	if edited == nil {
		return Entry{}, errors.New("the root cannot be removed")
	}
	return *edited, nil
}

// A plan is the net effect of the edits at and below one path.
type plan struct {
	replaced bool
	entry    *Entry // what replaces it, before the edits below
	putBelow string // the path of an edit that needs a folder here
	children map[string]*plan
}

func (p *plan) add(edit Edit) error {
	names := splitPath(edit.Path)
	if len(names) > MaxDepth {
		return errTooDeep
	}
	for _, name := range names {
		if !plainName([]byte(name)) {
			return fs.ErrInvalid
		}
		if edit.Entry != nil {
			p.putBelow = edit.Path
		}
		if p.children == nil {
			p.children = map[string]*plan{}
		}
		if p.children[name] == nil {
			p.children[name] = &plan{}
		}
		p = p.children[name]
	}
	*p = plan{replaced: true, entry: edit.Entry}
	if edit.Entry != nil {
		return edit.Entry.Check()
	}
	return nil
}

type editor struct {
	r   *Reader
	w   *Writer
	ctx context.Context
}

// entry returns what a plan makes of an entry. Both may be nil.
func (ed *editor) entry(e *Entry, at place, p *plan) (*Entry, error) {
	if p.replaced {
		if e = p.entry; e != nil && at.depth > 0 {
			if err := ed.checkDepth(e, at); err != nil {
				return nil, err
			}
		}
	}
	if p.putBelow != "" && e == nil {
		e = new(FolderEntry(""))
	}
	if p.putBelow != "" && e.Kind != Folder {
		return nil, &fs.PathError{Op: "edit", Path: p.putBelow, Err: ErrNotFolder}
	}
	if e == nil || e.Kind != Folder || len(p.children) == 0 {
		return e, nil
	}
	edited, out := *e, ed.w.Folder(ed.ctx)
	if err := ed.merge(ed.r.cursor(ed.ctx, e, at), p.children, out); err != nil {
		return nil, err
	}
	return &edited, out.Finish(&edited)
}

// merge copies a folder to out, with the plans for its children carried out.
func (ed *editor) merge(c *cursor, plans map[string]*plan, out *FolderWriter) (err error) {
	names := slices.Sorted(maps.Keys(plans))
	for err == nil {
		switch head := c.head(); {
		case head == nil && len(names) == 0:
			return nil
		case isPage(head):
			limit := c.limit()
			if len(names) > 0 && before([]byte(names[0]), limit) || !out.reuse(head, limit == nil) {
				err = c.open()
			} else {
				c.skip()
			}
		case head != nil && (len(names) == 0 || string(head.Name) < names[0]):
			c.skip()
			err = out.Add(*head)
		default:
			old := side{at: place{depth: c.depth}}
			if head != nil && string(head.Name) == names[0] {
				old = c.take(head)
			}
			var e *Entry
			if e, err = ed.entry(old.entry, old.at, plans[names[0]]); err == nil && e != nil {
				named := *e
				named.Name = []byte(names[0])
				err = out.Add(named)
			}
			names = names[1:]
		}
	}
	return err
}

// checkDepth refuses a folder that would reach too deep from its new place. It
// reads only the parts that hold enough folders to do so.
func (ed *editor) checkDepth(e *Entry, at place) error {
	if at.depth == MaxDepth && e.Entries > 0 {
		return errTooDeep
	}
	c := ed.r.cursor(ed.ctx, e, at)
	for head := c.head(); head != nil; head = c.head() {
		var err error
		switch folders := head.Entries - head.Files - head.Links; {
		case uint64(c.depth)+folders < MaxDepth:
			c.skip()
		case head.Kind == page:
			err = c.open()
		default:
			err = ed.checkDepth(head, c.take(head).at)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
