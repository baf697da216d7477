package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"runtime"

	"github.com/storna/storna/internal/volume/snapshot"
)

// mergePart moves what was built into the part's folder. It follows no link that it finds there: a link is replaced.
func (w *writer) mergePart(p *part) error {
	s, err := w.partSpot(p, *p.folder)
	if err != nil {
		return err
	}
	built, err := p.stage.root.Lstat(stageNew)
	if err != nil {
		return err
	}
	w.flushEach = w.wasFilled && p.flushAll == nil
	if err := p.stage.enter(stageNew, built, func(from place) error { return w.mergeFolder(from, s) }); err != nil {
		return err
	}
	p.merged = true
	if p.flushAll != nil {
		return p.flushAll()
	}
	return nil
}

func (w *writer) mergeFolder(from place, to *spot) error {
	// This comes first, while the stage still shows what the snapshot has. Asking the stage also
	// gives the right answer on a disk that takes two spellings for one name.
	isStored := func(name string) bool {
		_, err := from.root.Lstat(name)
		return !errors.Is(err, fs.ErrNotExist)
	}
	if !to.keepsAll {
		w.deleteIn(to, isStored)
	}
	if !w.InPlace && w.holdsMore(to, isStored) {
		w.crowded[to.at] = true
	}
	if err := from.eachName(func(name string) error { return w.mergeEntry(from, to, name) }); err != nil {
		return err
	}
	if w.flushEach && runtime.GOOS != "windows" {
		return to.dir.Sync()
	}
	return nil
}

// holdsMore reports whether a folder has entries that the snapshot knows nothing of.
func (w *writer) holdsMore(s *spot, isStored func(name string) bool) bool {
	err := s.eachName(func(name string) error {
		if isStored(name) || w.isScratch(s, name) {
			return nil
		}
		return errStays
	})
	return err != nil
}

func (w *writer) mergeEntry(from place, to *spot, name string) error {
	at := below(to.at, name)
	built, err := from.root.Lstat(name)
	if err != nil {
		return w.failedAt(at, err)
	}
	there, err := to.root.Lstat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = nil
	case err != nil:
	case w.bounds.isHome(there):
		err = homeInTheWay
	case w.bounds.isMounted(at, there, to.info):
		err = mountInTheWay
	case built.IsDir() && there.IsDir():
		return w.mergeShared(from, to, built, there)
	case built.IsDir() || there.IsDir():
		err = w.makeWay(to, name, there)
		// The plan may have counted on deleting what is in it, which a problem elsewhere has ruled out.
		if err != nil && there.IsDir() && w.KeepGoing {
			w.passOver(at, built)
			return nil
		}
	}
	if err == nil {
		err = from.moveOut(name, built, func() error { return from.rename(name, to.place) })
	}
	return w.failedAt(at, err)
}

// passOver leaves out a file or a link that was built, since a folder stays in its way.
func (w *writer) passOver(at string, built fs.FileInfo) {
	w.Problems = append(w.Problems, Problem{at, folderInTheWay})
	if built.Mode().IsRegular() {
		w.Files--
		w.Bytes -= uint64(built.Size())
	}
}

// makeWay removes an entry that no rename can replace. A folder goes only if it is empty, or may be emptied.
func (w *writer) makeWay(s *spot, name string, there fs.FileInfo) error {
	if there.IsDir() && !s.keepsAll {
		w.empty(s, name, there)
	}
	return s.root.Remove(name)
}

// mergeShared merges a folder that both sides have.
func (w *writer) mergeShared(from place, to *spot, built, there fs.FileInfo) error {
	name := built.Name()
	err := from.enter(name, built, func(from place) error {
		return w.inside(to, name, there, func(to *spot) error { return w.mergeFolder(from, to) })
	})
	if err != nil {
		return err
	}
	folder, err := openSame(to.root.OpenRoot, name, there)
	if err != nil {
		w.undressed.add(below(to.at, name), err)
		return nil
	}
	defer folder.close()
	w.dressShared(folder, below(to.at, name), there)
	return nil
}

// dressShared gives a folder that was there before the snapshot's owner, mode, time and attributes.
func (w *writer) dressShared(folder place, at string, was fs.FileInfo) {
	stored := w.shared[at]
	if stored == nil {
		return
	}
	isMadeUp := !stored.Timed()
	if w.wasFilled && (isMadeUp || !w.bounds.isWanted(at)) {
		return
	}
	entry := *stored
	if w.crowded[at] {
		// The other files in it stay as private as they are, and a destination such as /tmp as open.
		mode := entry.FileMode() & (was.Mode() | 0o700)
		if at == "" || mode.Perm() == was.Mode().Perm() {
			if err := w.setTime(folder, ".", &snapshot.Node{Path: at, Entry: entry}); err != nil {
				w.undressed.add(at, err)
			}
			return
		}
		entry.SetMode(mode)
		entry.Owner, entry.Attributes = nil, nil
	}
	if err := w.finishFolder(folder, ".", folder.dir, &snapshot.Node{Path: at, Entry: entry}); err != nil {
		w.undressed.add(at, err)
	}
}

func (w *writer) failedAt(at string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot restore %s: %w", filepath.Join(w.Path, filepath.FromSlash(at)), withoutPath(err))
}
