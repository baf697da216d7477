// Package folder reads a file or folder as one stream with its entries, and writes it back.
package folder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/storna/storna/client/internal/manifest"
	"github.com/storna/storna/internal/fault"
	"github.com/storna/storna/internal/text"
)

const (
	// A file up to smallFile is read whole, and so can be read again if it changes meanwhile.
	smallFile = 1 << 20
	rereads   = 3
)

// ErrChanged reports a file that was modified while it was read.
var ErrChanged = errors.New("changed while it was read; run put again when it is at rest")

// Measure returns about how many bytes Read will yield.
func Measure(path string) (size uint64, err error) {
	info, err := os.Stat(path)
	if err != nil {
		return 0, text.PathError(path, err)
	}
	if info.Mode().IsRegular() {
		return uint64(info.Size()), nil
	}
	if !info.IsDir() {
		return 0, fault.Inputf("%s is neither a file nor a folder; to store a stream, pipe it to `put -`", path)
	}
	// The separator follows a link at the top. Read reports what cannot be read.
	_ = filepath.WalkDir(path+string(filepath.Separator), func(_ string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.Type().IsRegular() {
			if info, err := entry.Info(); err == nil {
				size += uint64(info.Size())
			}
		}
		return nil
	})
	return size, nil
}

// Read writes the contents of the files at path to out, and returns their
// entries. It follows a link only at the top, and passes what it skips to warn.
func Read(ctx context.Context, path string, out io.Writer, warn func(string)) ([]manifest.Entry, error) {
	r := &reader{ctx: ctx, out: out, warn: warn, buffer: make([]byte, smallFile+1)}
	info, err := os.Stat(path)
	if err != nil {
		return nil, text.PathError(path, err)
	}
	if !info.IsDir() {
		err = r.file(os.OpenFile, path, path, manifest.Entry{Name: []byte(filepath.Base(path))})
	} else {
		err = r.folder(os.OpenRoot, path, path, manifest.NewEntry(info, 0, "", manifest.Folder))
	}
	if errors.Is(err, errVanished) {
		err = text.PathError(path, fs.ErrNotExist)
	}
	return r.entries, err
}

var errVanished = errors.New("vanished")

type reader struct {
	ctx     context.Context
	out     io.Writer
	warn    func(string)
	buffer  []byte
	entries []manifest.Entry
}

func unreadable(path string, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return errVanished
	}
	return text.PathError(path, err)
}

// folder works through handles, so that no path grows too long and no swapped-in link leads outside.
func (r *reader) folder(open func(string) (*os.Root, error), name, path string, entry manifest.Entry) error {
	if entry.Depth >= manifest.MaxDepth {
		return fault.Inputf("%s lies over %d folders deep", path, manifest.MaxDepth)
	}
	root, err := open(name)
	if err != nil {
		return unreadable(path, err)
	}
	defer root.Close()
	dir, err := root.Open(".")
	if err != nil {
		return unreadable(path, err)
	}
	names, err := dir.Readdirnames(-1)
	if err = errors.Join(err, dir.Close()); err != nil {
		return unreadable(path, err)
	}
	slices.Sort(names)
	r.entries = append(r.entries, entry)
	for _, child := range names {
		childPath := filepath.Join(path, child)
		if err := r.child(root, child, childPath, entry.Depth+1); errors.Is(err, errVanished) {
			r.warn(fmt.Sprintf("skipped %s: it vanished", childPath))
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (r *reader) child(root *os.Root, name, path string, depth uint32) error {
	if err := r.ctx.Err(); err != nil {
		return err
	}
	info, err := root.Lstat(name)
	switch {
	case err != nil:
		return unreadable(path, err)
	case info.IsDir():
		return r.folder(root.OpenRoot, name, path, manifest.NewEntry(info, depth, name, manifest.Folder))
	case info.Mode().IsRegular():
		return r.file(root.OpenFile, name, path, manifest.Entry{Depth: depth, Name: []byte(name)})
	case info.Mode()&fs.ModeSymlink != 0:
		target, err := root.Readlink(name)
		if err != nil {
			return unreadable(path, err)
		}
		entry := manifest.NewEntry(info, depth, name, manifest.Link)
		entry.Target = []byte(target)
		r.entries = append(r.entries, entry)
	default:
		r.warn(fmt.Sprintf("skipped %s: pipes, sockets and devices are not stored", path))
	}
	return nil
}

func (r *reader) file(open func(string, int, fs.FileMode) (*os.File, error), name, path string, entry manifest.Entry) error {
	for attempt := 1; ; attempt++ {
		// Not blocking, in case a pipe has taken the file's place.
		file, err := open(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
		if err != nil {
			return unreadable(path, err)
		}
		written, err := r.copy(file, path, entry)
		_ = file.Close() // it was only read
		if !errors.Is(err, ErrChanged) || written || attempt == rereads {
			return err
		}
	}
}

// copy reports whether any of the file went out, after which it cannot be read again.
func (r *reader) copy(file *os.File, path string, place manifest.Entry) (written bool, err error) {
	changed := fmt.Errorf("%s %w", path, ErrChanged)
	before, err := file.Stat()
	if err != nil || !before.Mode().IsRegular() {
		return false, changed
	}
	entry := manifest.NewEntry(before, place.Depth, string(place.Name), manifest.File)
	for {
		n, err := io.ReadFull(file, r.buffer)
		ended := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
		if err != nil && !ended {
			return written, text.PathError(path, err)
		}
		entry.Size += uint64(n)
		if after, err := file.Stat(); err != nil || after.Size() != before.Size() || !after.ModTime().Equal(before.ModTime()) {
			return written, changed
		}
		if _, err := r.out.Write(r.buffer[:n]); err != nil {
			return true, err
		}
		if written = true; ended {
			r.entries = append(r.entries, entry)
			return true, nil
		}
	}
}
