package folder

import (
	"errors"
	"io"
	"io/fs"
	"path/filepath"

	"github.com/storna/storna/internal/plumbing/durable"
)

// mayDelete reports whether an entry of the destination that the snapshot lacks may go. It may not if the put left
// it out, or would have. Within a folder, each entry is judged again.
func (w *writer) mayDelete(s *spot, name string, info fs.FileInfo) bool {
	at := below(s.at, name)
	switch {
	case s.keepsAll || !w.bounds.isWanted(at) || w.wasLeftOut(s, name):
		return false
	case w.bounds.isHome(info) || w.bounds.isMounted(at, info, s.info):
		return false
	case info.IsDir():
		return !w.isScratch(s, name)
	case info.Mode().IsRegular():
		return !w.Delete.isTooLarge(uint64(info.Size())) && !w.isKey(s, name, info)
	}
	return info.Mode()&fs.ModeSymlink != 0 // pipes, sockets and devices are never stored
}

// MaxKeyFile is the size of the largest file that may be a key.
const MaxKeyFile = 16 << 10

// isKey reports whether a file is one that no put would store.
func (w *writer) isKey(s *spot, name string, info fs.FileInfo) bool {
	if w.IsKey == nil || info.Size() > MaxKeyFile {
		return false
	}
	file, err := s.root.OpenFile(name, readFlags, 0)
	if err != nil {
		return false
	}
	defer file.Close()
	contents, err := io.ReadAll(io.LimitReader(file, MaxKeyFile))
	return err == nil && w.IsKey(contents)
}

// isScratch reports whether a folder belongs to a restore, or to the file system.
func (w *writer) isScratch(s *spot, name string) bool {
	path := filepath.Join(w.parts[0].path, filepath.FromSlash(s.at))
	if name == lostAndFound {
		return isMountPoint(path, s.info)
	}
	return durable.IsTemp(name) && isStage(filepath.Join(path, name))
}

var errStays = errors.New("something in it stays")

// canBeEmptied reports whether deleteIn would leave nothing in a folder.
func (w *writer) canBeEmptied(s *spot, name string, info fs.FileInfo) bool {
	err := w.inside(s, name, info, func(inner *spot) error {
		return inner.eachName(func(name string) error {
			info, err := inner.root.Lstat(name)
			if err != nil || !w.mayDelete(inner, name, info) || info.IsDir() && !w.canBeEmptied(inner, name, info) {
				return errStays
			}
			return nil
		})
	})
	return err == nil
}

// deleteIn deletes what it may of a spot's entries, except those that are needed. It reports whether none is left.
func (w *writer) deleteIn(s *spot, needed func(name string) bool) (emptied bool) {
	emptied = true
	err := s.eachName(func(name string) error {
		if needed(name) || !w.deleteEntry(s, name) {
			emptied = false
		}
		return nil
	})
	if err != nil {
		w.undeleted.add(s.at, err)
	}
	return emptied && err == nil
}

func (w *writer) deleteEntry(s *spot, name string) (deleted bool) {
	info, err := s.root.Lstat(name)
	if err == nil && !w.mayDelete(s, name, info) {
		return false
	}
	if err == nil && info.IsDir() && !w.empty(s, name, info) {
		return false
	}
	if err == nil {
		err = s.root.Remove(name)
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		w.undeleted.add(below(s.at, name), err)
		return false
	default:
		w.Deleted++
	}
	return true
}

// empty deletes what it may in a folder, and reports whether that was all.
func (w *writer) empty(s *spot, name string, info fs.FileInfo) (emptied bool) {
	err := w.inside(s, name, info, func(inner *spot) error {
		emptied = w.deleteIn(inner, func(string) bool { return false })
		return nil
	})
	if err != nil {
		w.undeleted.add(below(s.at, name), err)
	}
	return emptied
}
