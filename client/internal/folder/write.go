package folder

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/storna/storna/client/internal/manifest"
	"github.com/storna/storna/internal/durable"
	"github.com/storna/storna/internal/fault"
)

// Contents yields the stream of file contents.
type Contents interface {
	// CopyNext writes the next size bytes to out.
	CopyNext(out io.Writer, size uint64) error
}

// A Destination is where entries are restored.
type Destination struct {
	Path string
	// Replace allows Path to exist.
	Replace bool
	// Trusted keeps the setuid and setgid bits, which a stranger's volume must not set.
	Trusted bool
	// Spare lists folders that must not be replaced, nor any folder around them.
	Spare []string
}

// Check reports whether an entry of this kind may be restored at the destination.
func (d Destination) Check(kind manifest.Kind) error {
	path := filepath.Clean(d.Path)
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		if parent, err := os.Stat(filepath.Dir(path)); err != nil || !parent.IsDir() {
			return fault.Inputf("the folder %s does not exist; create it first", filepath.Dir(path))
		}
		return nil
	}
	switch {
	case err != nil:
		return fault.Input(err)
	case info.IsDir() && d.spares(info):
		return fault.Inputf("%s holds the current folder or the stornad home, and cannot be replaced; name a new path inside it", d.Path)
	case info.IsDir() && kind != manifest.Folder:
		return fault.Inputf("%s is a folder, and a file would take its place; name the file to create", d.Path)
	case !info.IsDir() && !info.Mode().IsRegular() && info.Mode()&fs.ModeSymlink == 0:
		return fault.Inputf("%s is a device or a pipe; use - to write to standard output", d.Path)
	case !d.Replace && (!info.IsDir() || !isEmpty(path)):
		return fault.Inputf("%s exists; choose another path, or pass --force to replace it", d.Path)
	}
	return nil
}

func (d Destination) spares(existing fs.FileInfo) bool {
	for _, spared := range d.Spare {
		dir, _ := filepath.Abs(spared)
		if resolved, err := filepath.EvalSymlinks(dir); err == nil {
			dir = resolved
		}
		for last := ""; dir != last; last, dir = dir, filepath.Dir(dir) {
			if info, err := os.Stat(dir); err == nil && os.SameFile(info, existing) {
				return true
			}
		}
	}
	return false
}

func isEmpty(path string) bool {
	entries, err := os.ReadDir(path)
	return err == nil && len(entries) == 0
}

// Write restores entries, which are a checked tree or a subtree of one. It
// builds them aside and renames, so the destination is never left partial.
func (d Destination) Write(entries []manifest.Entry, contents Contents) error {
	path := filepath.Clean(d.Path)
	parent, err := os.OpenRoot(filepath.Dir(path))
	if err != nil {
		return fault.Input(err)
	}
	defer parent.Close()
	temp := durable.TempName(path)
	defer durable.RemoveAll(temp)
	_, err = os.Lstat(path)
	// What is replaced is gone for good, so its successor must be on disk first.
	w := &writer{rest: entries, contents: contents, trusted: d.Trusted, flush: err == nil}
	if err := w.next(parent, filepath.Base(temp)); err != nil {
		return err
	}
	if err := d.Check(entries[0].Kind); err != nil {
		return err
	}
	if _, err := os.Lstat(path); err != nil || entries[0].Kind != manifest.Folder {
		return os.Rename(temp, path)
	}
	old := durable.TempName(path)
	if err := os.Rename(path, old); err != nil {
		return err
	}
	if err := os.Rename(temp, path); err != nil {
		return errors.Join(err, os.Rename(old, path))
	}
	if err := (durable.Disk{}).SyncDir(filepath.Dir(path)); err != nil {
		return err
	}
	durable.RemoveAll(old)
	return nil
}

type writer struct {
	rest     []manifest.Entry
	contents Contents
	trusted  bool
	flush    bool
}

// next creates the next entry, and all below it. Every step is exclusive and
// relative to a handle, so nothing is ever written through a link.
func (w *writer) next(parent *os.Root, name string) (err error) {
	entry := &w.rest[0]
	w.rest = w.rest[1:]
	if filepath.Base(name) != name || !filepath.IsLocal(name) {
		return fmt.Errorf("this system does not allow a file named %q", name)
	}
	switch entry.Kind {
	case manifest.Link:
		if err := parent.Symlink(string(entry.Target), name); err != nil {
			return err
		}
		return setLinkTime(parent, name, entry.Modified())
	case manifest.Folder:
		err = w.folder(parent, name, entry.Depth)
	case manifest.File:
		err = w.file(parent, name, entry.Size)
	}
	if err != nil {
		return err
	}
	mode := entry.FileMode()
	if !w.trusted {
		mode &^= fs.ModeSetuid | fs.ModeSetgid
	}
	return errors.Join(parent.Chtimes(name, time.Time{}, entry.Modified()), parent.Chmod(name, mode))
}

func (w *writer) folder(parent *os.Root, name string, depth uint32) error {
	if err := parent.Mkdir(name, 0o700); err != nil {
		return err
	}
	root, err := parent.OpenRoot(name)
	if err != nil {
		return err
	}
	defer root.Close()
	for len(w.rest) > 0 && w.rest[0].Depth > depth {
		if err := w.next(root, string(w.rest[0].Name)); err != nil {
			return err
		}
	}
	return nil
}

const uncacheEvery = 16 << 20

func (w *writer) file(parent *os.Root, name string, size uint64) error {
	file, err := parent.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	// A long restore would otherwise push everything else out of the page cache.
	for ; size > uncacheEvery && err == nil; size -= uncacheEvery {
		err = w.contents.CopyNext(file, uncacheEvery)
		durable.Uncache(file)
	}
	if err == nil {
		err = w.contents.CopyNext(file, size)
	}
	if err == nil && w.flush {
		err = file.Sync()
	}
	if closeErr := file.Close(); err == nil {
		err = closeErr
	}
	return err
}
