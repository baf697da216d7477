package chunks

import (
	"errors"
	"os"

	"github.com/storna/storna/internal/durable"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// ErrRelabel reports an attempt to put other contents under a label in use.
var ErrRelabel = errors.New("the label already names another chunk")

// flushEvery is the cells after which the disk is set to work, so that Commit finds little left.
const flushEvery = 64

// blockSize is what file systems usually allocate at a time.
const blockSize = 4096

// A Writer adds chunks to a shelf. Staged chunks do not exist until Commit.
type Writer struct {
	store   Store
	shelf   tree.Hash
	files   map[segment]*os.File
	staged  map[por.Label]header
	scratch []byte
}

// NewWriter returns a writer, which must be closed.
func (s Store) NewWriter(shelf tree.Hash) *Writer {
	return &Writer{s, shelf, map[segment]*os.File{}, map[por.Label]header{}, make([]byte, por.ChunkSize)}
}

// Cost returns about how much disk a chunk of this size will take.
func (w *Writer) Cost(label por.Label, size int) uint64 {
	before := por.Label{Extent: label.Extent, Offset: label.Offset - 1}
	if _, follows := w.staged[before]; follows && size <= inlineSize && headerAt(label.Offset)%blockSize > 0 {
		return 0 // the block that holds its header is paid for
	}
	return uint64((size+blockSize-1)/blockSize+1) * blockSize
}

// Stage writes a chunk's data. It never touches an intact chunk, and then reports false.
func (w *Writer) Stage(label por.Label, tag por.Tag, data []byte) (bool, error) {
	file, err := w.file(segmentOf(label))
	if err != nil {
		return false, err
	}
	if _, held, err := readCell(file, w.shelf, label, w.scratch); err == nil {
		if held != tag {
			return false, ErrRelabel
		}
		return false, nil
	}
	if len(data) > inlineSize {
		if err := w.store.Disk.WriteAt(file, data, cellAt(label.Offset)); err != nil {
			return false, err
		}
		if label.Offset%flushEvery == flushEvery-1 {
			durable.FlushAhead(file)
		}
	}
	w.staged[label] = newHeader(w.shelf, label, tag, data)
	return true, nil
}

func (w *Writer) file(g segment) (*os.File, error) {
	if file, ok := w.files[g]; ok {
		return file, nil
	}
	// Only the shelf is created. If the store's own folder is gone, so is the disk.
	if len(w.files) == 0 {
		if err := w.store.Disk.Mkdir(w.store.shelfDir(w.shelf)); err != nil {
			return nil, err
		}
	}
	file, err := os.OpenFile(w.store.path(w.shelf, g), os.O_RDWR|os.O_CREATE, 0o600)
	if err == nil {
		w.files[g] = file
	}
	return file, err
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
		h = as(h)
		if err := w.store.Disk.WriteAt(w.files[segmentOf(label)], h[:], headerAt(label.Offset)); err != nil {
			return err
		}
	}
	return nil
}

func (w *Writer) sync() error {
	for _, file := range w.files {
		if err := w.store.Disk.Sync(file); err != nil {
			return err
		}
	}
	return nil
}

// Close releases the files.
func (w *Writer) Close() {
	for _, file := range w.files {
		_ = file.Close() // Commit has flushed whatever counts
	}
}
