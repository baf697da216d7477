package folder

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"os"
	"path/filepath"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A stamp says that a file with some path and status had some contents and attributes. That stays
// true for ever, so a file of stamps needs neither a checksum nor a flush, and cannot be out of date.
//
// The file is stampsHeader and then, for each path in the order of a walk: how many
// bytes it shares with the one before, how many follow, those bytes, and the stamp.
type stamp [16]byte

const (
	stampsHeader = "stornad stamps 2\n"
	// The next stamps have one name, so that killed runs leave one file between them.
	nextStamps     = ".new"
	maxStampedPath = 1 << 20
)

// contents are the parts of an entry for which a file must be opened.
type contents struct {
	_          struct{} `cbor:",toarray"`
	Size       uint64
	Inline     []byte
	Pieces     []snapshot.Piece
	Attributes []snapshot.Attribute
}

func contentsOf(e *snapshot.Entry) contents {
	return contents{Size: e.Size, Inline: e.Inline, Pieces: e.Pieces, Attributes: e.Attributes}
}

func (c contents) putIn(e *snapshot.Entry) {
	e.Size, e.Inline, e.Pieces, e.Attributes = c.Size, c.Inline, c.Pieces, c.Attributes
}

func stampOf(n *node, c contents) stamp {
	sum := sha256.Sum256(append(n.appendTo(appendText(make([]byte, 0, 256), n.at)), codec.Encode(&c)...))
	return stamp(sum[:])
}

func sharedBytes(a []byte, b string) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// A stampReader's zero value has no stamps.
type stampReader struct {
	file  *os.File
	in    *bufio.Reader // nil once the stamps have ended
	path  []byte
	stamp stamp
}

func readStamps(path string) *stampReader {
	file, err := os.OpenFile(path, readFlags, 0)
	if err != nil {
		return &stampReader{}
	}
	s := &stampReader{file: file, in: bufio.NewReaderSize(file, 64<<10)}
	header := make([]byte, len(stampsHeader))
	if _, err := io.ReadFull(s.in, header); err != nil || string(header) != stampsHeader || !s.advance() {
		s.in = nil
	}
	return s
}

func (s *stampReader) advance() bool {
	shared, err := binary.ReadUvarint(s.in)
	if err != nil || shared > uint64(len(s.path)) {
		return false
	}
	more, err := binary.ReadUvarint(s.in)
	if err != nil || more > maxStampedPath-shared {
		return false
	}
	s.path = append(s.path[:shared], make([]byte, more)...)
	if _, err = io.ReadFull(s.in, s.path[shared:]); err == nil {
		_, err = io.ReadFull(s.in, s.stamp[:])
	}
	return err == nil
}

// find must be given paths in the order of a walk, in which "a/b" comes before "a.b".
func (s *stampReader) find(at string) (stamp, bool) {
	for s.in != nil {
		switch n := sharedBytes(s.path, at); {
		case n == len(at):
			return s.stamp, n == len(s.path)
		case n < len(s.path) && s.path[n] != '/' && (at[n] == '/' || at[n] < s.path[n]):
			return stamp{}, false
		case !s.advance():
			s.in = nil
		}
	}
	return stamp{}, false
}

func (s *stampReader) close() {
	if s.file != nil {
		_ = s.file.Close() // it was only read
	}
}

// A stampWriter's zero value writes nothing.
type stampWriter struct {
	file *os.File
	out  *bufio.Writer
	path []byte
}

func writeStamps(path string) *stampWriter {
	// If either fails, so does the opening. A new file keeps two puts from writing into one.
	_, _ = os.MkdirAll(filepath.Dir(path), 0o700), os.Remove(path)
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return &stampWriter{}
	}
	s := &stampWriter{file: file, out: bufio.NewWriterSize(file, 64<<10)}
	_, _ = s.out.WriteString(stampsHeader) // the flush reports it
	return s
}

func (s *stampWriter) add(at string, stamp stamp) {
	if s.file == nil || len(at) > maxStampedPath {
		return
	}
	shared := sharedBytes(s.path, at)
	record := appendText(binary.AppendUvarint(s.out.AvailableBuffer(), uint64(shared)), at[shared:])
	_, _ = s.out.Write(append(record, stamp[:]...)) // the flush reports it
	s.path = append(s.path[:shared], at[shared:]...)
}

// close reports whether the file is wanted and whole, and otherwise removes it.
func (s *stampWriter) close(wanted bool) bool {
	if s.file == nil {
		return false
	}
	flushed := s.out.Flush()
	if s.file.Close() == nil && flushed == nil && wanted {
		return true
	}
	_ = os.Remove(s.file.Name()) // or else the next run does
	return false
}

// Remember makes the stamps of the last Read the ones in force.
func (s *Source) Remember() {
	if s.stamped {
		_ = os.Rename(s.Stamps+nextStamps, s.Stamps) // without them the next put only reads more
	}
	s.stamped = false
}
