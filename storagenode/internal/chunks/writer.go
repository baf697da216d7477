package chunks

import (
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// ErrRelabel reports an attempt to put other contents under a label in use.
var ErrRelabel = errors.New("the label already names another chunk")

// flushEvery is the cells after which the disk is set to work, so that Commit finds little left.
const flushEvery = 64

// blockSize is what file systems usually allocate at a time.
const blockSize = 4096

// A chunk this near to full is padded. A hole in most cells would split the file
// into so many runs that the file system needs a read of its own to find one.
const padFrom = por.ChunkSize - 16<<10

var padding [por.ChunkSize - padFrom]byte

// A Writer adds chunks to a shelf. Staged chunks do not exist until Commit.
type Writer struct {
	store   Store
	shelf   tree.Hash
	layout  layout // of new files
	files   map[segment]file
	groups  map[segment]file // by the name that each has in the plain layout
	staged  map[por.Label]header
	scratch []byte
}

// NewWriter returns a writer, which must be closed.
func (s Store) NewWriter(shelf tree.Hash) *Writer {
	return &Writer{
		store:   s,
		shelf:   shelf,
		layout:  written,
		files:   map[segment]file{},
		groups:  map[segment]file{},
		staged:  map[por.Label]header{},
		scratch: make([]byte, por.ChunkSize),
	}
}

// Cost returns about how much disk a chunk of this size will take.
func (w *Writer) Cost(label por.Label, size int) uint64 {
	before := por.Label{Extent: label.Extent, Offset: label.Offset - 1}
	_, followsStaged := w.staged[before]
	sharesBlock := followsStaged && inTable(label.Offset)%blockSize > 0
	if size <= inlineSize && sharesBlock {
		return 0 // the block that holds its header is paid for
	}
	if size >= padFrom {
		size = por.ChunkSize
	}
	return uint64((size+blockSize-1)/blockSize+1) * blockSize
}

// Stage writes a chunk's data. It never touches an intact chunk, and then reports false.
func (w *Writer) Stage(label por.Label, tag por.Tag, data []byte) (bool, error) {
	f, err := w.file(label)
	if err != nil {
		return false, err
	}
	if held, ok := f.readHeader(w.shelf, label); ok {
		// Even a damaged chunk keeps its tag. Else its bytes could come back whole, with a false tag in the copy.
		if held.tag() != tag {
			return false, ErrRelabel
		}
		if _, _, err := f.readCell(w.shelf, label, w.scratch); err == nil {
			return false, nil
		}
	}
	h := newHeader(w.shelf, label, tag, data)
	if err := w.writeCell(f, label.Offset, data); err != nil {
		return false, err
	}
	if f.layout == paired {
		if err := w.writeCopy(f, label.Offset, h); err != nil {
			return false, err
		}
	}
	if len(data) > inlineSize && label.Offset%flushEvery == flushEvery-1 {
		durable.FlushAhead(f.File)
	}
	w.staged[label] = h
	return true, nil
}

func (w *Writer) writeCell(f file, offset uint32, data []byte) error {
	if len(data) <= inlineSize {
		return nil
	}
	if len(data) >= padFrom && len(data) < por.ChunkSize {
		data = append(append(w.scratch[:0], data...), padding[:por.ChunkSize-len(data)]...)
	}
	return w.store.Disk.WriteAt(f.File, data, f.layout.cellAt(offset))
}

// writeCopy leaves no earlier copy to be read, since that may be of a chunk that failed its check.
func (w *Writer) writeCopy(f file, offset uint32, h header) error {
	if h.length() <= inlineSize {
		h = header{} // the table is as near
	}
	var old header
	_, readErr := f.ReadAt(old[:], copyAt(offset))
	if errors.Is(readErr, io.EOF) {
		readErr = nil
	}
	if readErr == nil && old == h {
		return nil
	}
	err := w.store.Disk.WriteAt(f.File, h[:], copyAt(offset))
	if errors.Is(readErr, syscall.EIO) && errors.Is(err, syscall.EIO) {
		return nil // part of a bad sector cannot be written, and the table does without
	}
	return err
}

func (w *Writer) file(label por.Label) (file, error) {
	if f, ok := w.groups[plain.segmentOf(label)]; ok {
		return f, nil
	}
	// Only the shelf is created. If the store's own folder is gone, so is the disk.
	if len(w.files) == 0 {
		if err := w.store.Disk.Mkdir(w.store.shelfDir(w.shelf)); err != nil {
			return file{}, err
		}
	}
	f, err := w.store.open(w.shelf, label, os.O_RDWR)
	if errors.Is(err, ErrLost) {
		f.segment = w.layout.segmentOf(label)
		f.File, err = os.OpenFile(w.store.path(w.shelf, f.segment), os.O_RDWR|os.O_CREATE, 0o600)
	}
	if err != nil {
		return file{}, err
	}
	if same, ok := w.files[f.segment]; ok {
		_ = f.Close() // nothing was written through it
		f = same
	}
	w.files[f.segment] = f
	w.groups[plain.segmentOf(label)] = f
	return f, nil
}

// Commit makes the staged chunks exist, durably. Their tags must have been checked.
//
// Data is flushed before any header is written, so a crash leaves each chunk
// either whole or absent.
func (w *Writer) Commit() error {
	if len(w.files) == 0 {
		return nil
	}
	if err := errors.Join(w.sync(), w.store.Disk.SyncDir(w.store.shelfDir(w.shelf))); err != nil {
		return err
	}
	err := w.writeHeaders(func(h header) header { return h })
	if err == nil {
		err = w.sync()
	}
	if err != nil {
		// After a failed flush the kernel may still show headers that never reached the disk.
		_ = w.writeHeaders(func(header) header { return header{} })
	}
	return err
}

func (w *Writer) writeHeaders(as func(header) header) error {
	for label, h := range w.staged {
		f := w.groups[plain.segmentOf(label)]
		h = as(h)
		if err := w.store.Disk.WriteAt(f.File, h[:], f.layout.headerAt(label.Offset)); err != nil {
			return err
		}
	}
	return nil
}

func (w *Writer) sync() error {
	for _, f := range w.files {
		if err := w.store.Disk.Sync(f.File); err != nil {
			return err
		}
	}
	return nil
}

// Close releases the files.
func (w *Writer) Close() {
	for _, f := range w.files {
		_ = f.Close() // Commit has flushed whatever counts
	}
}
