package folder

import (
	"cmp"
	"encoding/hex"
	"errors"
	"io/fs"
	"math"
	"os"
	"syscall"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/volume/snapshot"
)

// createFlags are exclusive, so nothing is ever written through a link. Asking not to block saves the runtime four calls.
const createFlags = os.O_WRONLY | os.O_CREATE | os.O_EXCL | syscall.O_NONBLOCK

func (w *writer) file(parent place, name string, n *snapshot.Node) error {
	anchor, linkErr := anchorOf(n), error(nil)
	if anchor != "" {
		if linkErr = w.anchors.link(anchor, parent, name); linkErr == nil {
			w.progress(n.Entry.Size)
			w.count(n)
			return nil
		}
	}
	file, err := parent.root.OpenFile(name, createFlags, 0o600)
	if err != nil {
		return w.refused(n, err)
	}
	if err = w.fill(file); err == nil {
		err = w.dress(parent, name, file, n)
	}
	if err == nil && w.flushEach {
		err = file.Sync()
	}
	if err = cmp.Or(err, file.Close()); err != nil {
		return cmp.Or(parent.root.Remove(name), w.hole(n.Path, err))
	}
	if w.count(n); anchor != "" {
		w.anchor(parent, name, n, anchor, linkErr)
	}
	return w.setTime(parent, name, n)
}

func (w *writer) count(n *snapshot.Node) { w.Files, w.Bytes = w.Files+1, w.Bytes+n.Entry.Size }

// anchorOf returns the name under which a file with hard links is kept in the stage, so that linking to it needs no way
// through folders that may be locked by then. It is the same only for entries that differ in nothing but their names.
func anchorOf(n *snapshot.Node) string {
	if len(n.Entry.HardLink) == 0 || n.Depth == 0 {
		return ""
	}
	nameless := n.Entry
	nameless.Name = nil
	sum := nameless.Sum()
	return hex.EncodeToString(sum[:])
}

// anchor makes a file the one that its further names are linked to, given why it could not be linked itself.
func (w *writer) anchor(parent place, name string, n *snapshot.Node, anchor string, linkErr error) {
	if !errors.Is(linkErr, fs.ErrNotExist) {
		w.copied.add(n.Path, linkErr)
		_ = w.anchors.root.Remove(anchor) // that one may have all the names that it can
	}
	// An empty folder in its place makes the next name fail for another reason than being the first.
	if parent.link(name, w.anchors, anchor) != nil {
		_ = w.anchors.root.Mkdir(anchor, 0o700)
	}
}

// fill writes the stream's current file.
func (w *writer) fill(file *os.File) error {
	out := &sparseWriter{file: file, progress: w.progress}
	if err := w.stream.Copy(out, out.skip); err != nil || out.end == out.offset {
		return err
	}
	return file.Truncate(out.offset)
}

const uncacheEvery = 16 << 20

// A sparseWriter leaves holes unwritten.
type sparseWriter struct {
	file        *os.File
	offset, end int64 // end is that of the last write
	cached      int
	progress    func(bytes uint64)
}

func (s *sparseWriter) Write(data []byte) (int, error) {
	// A long restore would otherwise push everything else out of the page cache.
	if s.cached >= uncacheEvery {
		durable.Uncache(s.file)
		s.cached = 0
	}
	n, err := s.file.WriteAt(data, s.offset)
	if n > 0 {
		s.offset, s.cached = s.offset+int64(n), s.cached+n
		s.end = s.offset
		s.progress(uint64(n))
	}
	return n, err
}

func (s *sparseWriter) skip(size uint64) error {
	if size > uint64(math.MaxInt64-s.offset) {
		return &fs.PathError{Op: "write", Path: s.file.Name(), Err: syscall.EFBIG}
	}
	s.offset += int64(size)
	s.progress(size)
	return nil
}
