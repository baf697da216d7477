package folder

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// Beyond manyEntries, flushing the whole file system once is faster than waiting for each.
const manyEntries = 256

// build creates a part in its stage.
func (w *writer) build(p *part) error {
	if w.wasFilled && p.root.Entries > manyEntries {
		p.flushAll = wholeFlush(p.stage.place.dir)
	}
	w.building = p
	w.flushEach = w.wasFilled && p.flushAll == nil
	if err := p.stage.root.Mkdir(stageAnchors, 0o700); err != nil {
		return err
	}
	w.stream = p.reader.Stream(w.ctx, &p.root)
	defer w.stream.Close()
	err := inPlace(p.stage.root.OpenRoot, stageAnchors, func(anchors place) error {
		w.anchors = anchors
		top, err := w.next()
		if err != nil {
			return err
		}
		return w.create(p.stage.place, stageNew, &top)
	})
	err = cmp.Or(err, p.stage.root.RemoveAll(stageAnchors))
	if err != nil || p.flushAll == nil || w.stopped() {
		return err
	}
	return p.flushAll()
}

// next returns the stream's next entry, with its path from the top of the whole restore.
func (w *writer) next() (snapshot.Node, error) {
	n, err := w.stream.Next()
	if w.building.at != "" {
		n.Path = path.Join(w.building.at, n.Path)
	}
	return n, err
}

// stopped says that the restore has failed. The remaining files are then only read, so that all the lost ones can be named.
func (w *writer) stopped() bool { return len(w.Problems) > 0 && !w.KeepGoing }

func (w *writer) progress(bytes uint64) {
	if w.Progress != nil && bytes > 0 {
		w.Progress(bytes)
	}
}

// nextBelow returns the stream's next entry if that lies below a folder, and otherwise nil.
func (w *writer) nextBelow(folder *snapshot.Node) (*snapshot.Node, error) {
	for w.ahead == nil {
		if n, err := w.next(); err == nil {
			w.ahead = &n
		} else if err == io.EOF { //nolint:errorlint // a hole may wrap one
			return nil, nil
		} else if err := w.hole(n.Path, err); err != nil {
			return nil, err
		}
	}
	n := w.ahead
	if n.Depth <= folder.Depth {
		return nil, nil
	}
	w.ahead = nil
	return n, w.ctx.Err()
}

// create makes an entry, and all below it.
func (w *writer) create(parent place, name string, n *snapshot.Node) error {
	switch {
	case w.stopped() && n.Entry.Kind == snapshot.File:
		return w.hole(n.Path, w.stream.Copy(io.Discard, func(uint64) error { return nil }))
	case w.stopped():
		return w.children(parent, n)
	case filepath.Base(name) != name || !filepath.IsLocal(name):
		return w.refused(n, fmt.Errorf("this system does not allow a file named %q: %w", name, syscall.EINVAL))
	case n.Entry.Kind == snapshot.File:
		return w.file(parent, name, n)
	case n.Entry.Kind == snapshot.Link:
		if err := parent.root.Symlink(string(n.Entry.Target), name); err != nil {
			return w.refused(n, err)
		}
		return w.finishLink(parent, name, n)
	}
	if err := parent.root.Mkdir(name, 0o700); err != nil {
		return w.refused(n, err)
	}
	return inPlace(parent.root.OpenRoot, name, func(p place) error {
		if err := w.children(p, n); err != nil {
			return err
		}
		if err := w.finishFolder(parent, name, p.dir, n); err != nil || !w.flushEach || runtime.GOOS == "windows" {
			return err
		}
		return p.dir.Sync()
	})
}

func (w *writer) children(p place, folder *snapshot.Node) error {
	for {
		n, err := w.nextBelow(folder)
		if n == nil || err != nil {
			return err
		}
		if err := w.create(p, string(n.Entry.Name), n); err != nil {
			return err
		}
	}
}

// hole notes a file or a folder whose bytes could not be fetched. It returns an error if the restore is to end here.
func (w *writer) hole(at string, err error) error {
	hole, ok := errors.AsType[*stripe.Hole](err)
	if !ok {
		return err
	}
	if len(w.Problems) == 0 && hole.Final && !w.KeepGoing && at != "" {
		w.Warn(fmt.Sprintf("%s is lost; reading on, to name all that is", at))
	}
	// A folder is named once for pages in a row, by the worst.
	if last := len(w.Problems) - 1; last < 0 || w.Problems[last].Path != at {
		w.Problems = append(w.Problems, Problem{at, hole})
	} else if hole.Final {
		w.Problems[last].Err = hole
	}
	if !hole.Final && !w.KeepGoing {
		return ErrProblems
	}
	return nil
}

// refused passes over an entry that this file system cannot hold, and all below it.
func (w *writer) refused(n *snapshot.Node, err error) error {
	unfit := false
	for _, cause := range []error{fs.ErrExist, syscall.EPERM, errors.ErrUnsupported, syscall.EINVAL, syscall.EILSEQ, syscall.ENAMETOOLONG} {
		unfit = unfit || errors.Is(err, cause)
	}
	if !unfit || n.Depth == 0 {
		return err
	}
	if w.Problems = append(w.Problems, Problem{n.Path, fault.Input(withoutPath(err))}); !w.KeepGoing {
		return ErrProblems
	}
	w.progress(n.Entry.Size)
	for {
		if inner, err := w.nextBelow(n); inner == nil || err != nil {
			return err
		}
	}
}
