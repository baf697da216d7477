package snapshot

import (
	"crypto/sha256"

	"github.com/storna/storna/internal/volume/stripe"
)

// A Writer turns files and folders into blobs. It is for one goroutine.
type Writer struct {
	sink    Sink
	cutter  cutter
	pageKey stripe.Key
	file    *FileWriter // the one that may use buffer
	buffer  []byte
	hashed  []byte
}

// NewWriter returns a writer whose cuts depend on cutKey, so that the sizes of blobs identify no file.
func NewWriter(sink Sink, cutKey stripe.Key) *Writer {
	return &Writer{sink: sink, cutter: cutter{key: cutKey}, pageKey: cutKey.Derive("cut-folders", nil)}
}

// endsPage reports whether a page of this level ends after the entry of this name.
func (w *Writer) endsPage(level int, name []byte) bool {
	w.hashed = append(append(append(w.hashed[:0], w.pageKey[:]...), byte(level)), name...)
	return sha256.Sum256(w.hashed)[0]%meanPageEntries == 0
}
