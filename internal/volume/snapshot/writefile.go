package snapshot

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/storna/storna/internal/plumbing/codec"
)

const (
	smallBuffer = 64 << 10
	largeBuffer = 4 * MaxBlob // so that what is left over seldom moves to the front

	minListPieces = 16
	maxListPieces = 2048
	maxLevels     = 16 // of pages in a folder, and of lists in a file
)

var (
	errFinished  = errors.New("it is finished already")
	errAbandoned = errors.New("another file was begun before this one was finished")
	errTooLarge  = errors.New("the file is too large")
)

// A FileWriter stores one file's contents. After an error it only repeats that error.
type FileWriter struct {
	w          *Writer
	ctx        context.Context
	start, end int       // of what is not yet cut, in the writer's buffer
	gap        uint64    // zeros that Hole put after the buffer
	run        Piece     // the hole or the zeros between the listed pieces and the buffer
	size       uint64    // of all the above
	levels     [][]Piece // not yet in a list, leaves first
	err        error
}

// File begins a file, and abandons any that is unfinished.
func (w *Writer) File(ctx context.Context) *FileWriter {
	if w.file != nil && w.file.err == nil {
		w.file.err = errAbandoned
	}
	w.file = &FileWriter{w: w, ctx: ctx}
	return w.file
}

// Write appends data. Where blobs end does not depend on how writes are split.
func (f *FileWriter) Write(data []byte) (written int, err error) {
	for written < len(data) && f.makeRoom() {
		n := copy(f.w.buffer[f.end:], data[written:])
		f.filled(n)
		written += n
	}
	return written, f.err
}

// ReadFrom appends all of source, reading straight into the buffer that is cut.
func (f *FileWriter) ReadFrom(source io.Reader) (read int64, err error) {
	for f.makeRoom() {
		n, err := source.Read(f.w.buffer[f.end:])
		f.filled(n)
		read += int64(n)
		if err == io.EOF {
			break
		}
		if err != nil {
			return read, err
		}
	}
	return read, f.err
}

// Hole appends a hole, which a restore leaves unwritten.
func (f *FileWriter) Hole(size uint64) error {
	if f.grow(size) {
		f.gap += size
	}
	return f.err
}

// Piece appends a hole, zeros, or a blob of contents that is stored already.
func (f *FileWriter) Piece(p Piece) error {
	if p.Nested || checkPieces([]Piece{p}, p.Size) != nil {
		return fmt.Errorf("piece %v is neither a hole nor a blob of contents", p.ID)
	}
	if p.IsHole() {
		return f.Hole(p.Size)
	}
	f.drain()
	if !f.grow(p.Size) {
		return f.err
	}
	if p.IsZeros() {
		f.extendRun(p)
	} else {
		f.endRun()
		f.list(0, p)
	}
	return f.err
}

// Finish stores what is left, and sets the entry's Size, Inline and Pieces.
func (f *FileWriter) Finish(e *Entry) error {
	var inline []byte
	var pieces []Piece
	if f.fitsInline() {
		inline = append(bytes.Clone(f.w.buffer[f.start:f.end]), zeros[:f.gap]...)
	} else {
		f.drain()
		f.endRun()
		pieces = f.top()
	}
	if f.err != nil {
		return f.err
	}
	if f.size == 0 {
		inline = nil
	}
	e.Size, e.Inline, e.Pieces, f.err = f.size, inline, pieces, errFinished
	return nil
}

func (f *FileWriter) fitsInline() bool { return f.size <= MaxInline && len(f.levels) == 0 }

func (f *FileWriter) grow(size uint64) bool {
	if f.err == nil && size > maxFileSize-f.size {
		f.err = errTooLarge
	}
	if f.err == nil {
		f.size += size
	}
	return f.err == nil
}

// makeRoom readies the buffer for at least one more byte.
func (f *FileWriter) makeRoom() bool {
	if f.err != nil {
		return false
	}
	if f.w.buffer == nil {
		f.w.buffer = make([]byte, smallBuffer)
	}
	if f.gap > 0 && f.fitsInline() {
		f.end += copy(f.w.buffer[f.end:], zeros[:f.gap])
		f.gap = 0
	} else if f.gap > 0 {
		f.drain()
	}
	if f.end == len(f.w.buffer) {
		rest := f.w.buffer[f.start:f.end]
		if len(f.w.buffer) < largeBuffer {
			f.w.buffer = make([]byte, largeBuffer)
		}
		f.start, f.end = 0, copy(f.w.buffer, rest)
	}
	return f.err == nil
}

// filled takes in n more bytes of the buffer.
func (f *FileWriter) filled(n int) {
	f.grow(uint64(n))
	f.end += n
	f.cutDownTo(MaxBlob - 1)
}

// drain ends the current blob.
func (f *FileWriter) drain() {
	f.cutDownTo(0)
	if f.gap > 0 {
		f.extendRun(Piece{Size: f.gap})
	}
	f.start, f.end, f.gap = 0, 0, 0
}

func (f *FileWriter) cutDownTo(left int) {
	for f.err == nil && f.end-f.start > left {
		var n int
		if n, f.err = f.w.cutter.next(f.w.buffer[f.start:f.end]); f.err == nil {
			f.store(f.w.buffer[f.start : f.start+n])
			f.start += n
		}
	}
}

func (f *FileWriter) store(blob []byte) {
	if allZero(blob) {
		// The sink, which would notice a cancellation, never sees an endless run of zeros.
		f.err = f.ctx.Err()
		f.extendRun(Piece{ID: zerosID, Size: uint64(len(blob))})
		return
	}
	f.endRun()
	f.list(0, Piece{ID: f.add(false, blob), Size: uint64(len(blob))})
}

func (f *FileWriter) add(metadata bool, blob []byte) (id ID) {
	if f.err == nil {
		id, f.err = f.w.sink.Add(f.ctx, metadata, blob)
	}
	return id
}

// extendRun appends a hole or zeros. Neighbours of one kind become one piece.
func (f *FileWriter) extendRun(p Piece) {
	if f.run.ID != p.ID {
		f.endRun()
	}
	f.run = Piece{ID: p.ID, Size: f.run.Size + p.Size}
}

func (f *FileWriter) endRun() {
	if f.run.Size > 0 {
		f.list(0, f.run)
		f.run = Piece{}
	}
}

// list appends a piece at a level. IDs are keyed hashes, so their bits can say where a list ends.
func (f *FileWriter) list(level int, p Piece) {
	if level == len(f.levels) {
		f.levels = append(f.levels, nil)
	}
	f.levels[level] = append(f.levels[level], p)
	if count := len(f.levels[level]); count == maxListPieces || count >= minListPieces && !p.IsZeros() && p.ID[len(p.ID)-1] == 0 {
		f.endList(level)
	}
}

func (f *FileWriter) endList(level int) {
	pieces := f.levels[level]
	nested := Piece{ID: f.add(true, codec.Encode(pieces)), Nested: true}
	for _, p := range pieces {
		nested.Size += p.Size
	}
	f.levels[level] = pieces[:0]
	f.list(level+1, nested)
}

// top ends the lists until few enough pieces are left for an entry.
func (f *FileWriter) top() []Piece {
	for level := 0; level < len(f.levels); level++ {
		pieces := f.levels[level]
		if level == len(f.levels)-1 && len(pieces) <= maxOwnPieces {
			return pieces
		}
		if len(pieces) > 0 {
			f.endList(level)
		}
	}
	return nil
}
