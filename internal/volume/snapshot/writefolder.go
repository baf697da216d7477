package snapshot

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/plumbing/codec"
)

const (
	minPageEntries  = 2 // so that each level is smaller than the one below
	meanPageEntries = 64
	maxPageEntries  = 1024
	fullPage        = 256 << 10 // bytes; with the largest entry on top, still far from MaxBlob
)

// A FolderWriter stores one folder's entries. It holds one page for each level.
type FolderWriter struct {
	w      *Writer
	ctx    context.Context
	last   []byte  // the name before
	drafts []draft // leaves first
	err    error
}

// A draft is a page that has not ended.
type draft struct {
	data  []byte
	count int
	first []byte // the first entry's name
	below Piece  // the last entry's page, above the leaves
	tally tally
}

// Folder begins a folder. Several may be open at once.
func (w *Writer) Folder(ctx context.Context) *FolderWriter { return &FolderWriter{w: w, ctx: ctx} }

// Add appends an entry, whose name must follow the one before in byte order.
// An entry that is refused as invalid leaves the folder as it was.
func (f *FolderWriter) Add(e Entry) error {
	if err := e.Check(); err != nil {
		return err
	}
	if !plainName(e.Name) {
		return fmt.Errorf("%.80q is not a plain file name", e.Name)
	}
	if bytes.Compare(f.last, e.Name) >= 0 {
		return fmt.Errorf("entry %.80q is repeated or out of order", e.Name)
	}
	f.last = append(f.last[:0], e.Name...)
	f.add(0, &e)
	return f.err
}

// Finish stores what is left, and sets the entry's Pieces, Size and counts.
func (f *FolderWriter) Finish(e *Entry) error {
	var pieces []Piece
	var total tally
	for level := 0; level < len(f.drafts) && f.err == nil; level++ {
		switch d := &f.drafts[level]; {
		case level > 0 && level == len(f.drafts)-1 && d.count == 1:
			pieces, total = []Piece{d.below}, d.tally
		case d.count > 0:
			f.endPage(level)
		}
	}
	if f.err != nil {
		return f.err
	}
	e.Pieces, f.err = pieces, errFinished
	e.setTally(total)
	return nil
}

func (f *FolderWriter) add(level int, e *Entry) {
	if f.err != nil {
		return
	}
	for level >= len(f.drafts) {
		f.drafts = append(f.drafts, draft{})
	}
	d := &f.drafts[level]
	if d.count == 0 {
		d.first = append(d.first[:0], e.Name...)
	}
	if level > 0 {
		d.below = e.Pieces[0]
	}
	d.data = append(d.data, codec.Encode(e)...)
	d.count++
	d.tally.add(e)
	if d.count == maxPageEntries || len(d.data) >= fullPage || d.count >= minPageEntries && f.w.endsPage(level, e.Name) {
		f.endPage(level)
	}
}

func (f *FolderWriter) endPage(level int) {
	d := &f.drafts[level]
	if level >= maxLevels || d.tally.entries > maxEntries {
		f.err = errors.New("the folder has too many entries")
		return
	}
	piece := Piece{Size: uint64(len(d.data))}
	piece.ID, f.err = f.w.sink.Add(f.ctx, true, d.data)
	e := Entry{Name: d.first, Kind: page, Mode: uint32(level), Pieces: []Piece{piece}}
	e.setTally(d.tally)
	d.data, d.count, d.tally = d.data[:0], 0, tally{}
	f.add(level+1, &e)
}

// reuse appends a stored page whole, if adding its entries one by one would
// make the same page. A folder's last page may hold a single page, so it cannot be the top.
func (f *FolderWriter) reuse(e *Entry, last bool) bool {
	level := int(e.Mode)
	if last && len(f.drafts) == 0 {
		return false
	}
	for i := range min(level+1, len(f.drafts)) {
		if f.drafts[i].count > 0 {
			return false
		}
	}
	f.add(level+1, e)
	return true
}
