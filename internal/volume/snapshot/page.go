package snapshot

import (
	"bytes"
	"context"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/storna/storna/internal/plumbing/codec"
)

// Pages holds so many pages, of up to that size. Decoded, they take about 10 MB, and 150 at worst.
const keptPages, keptPageBytes = 384, 96 << 10

// Pages are those of one volume that were decoded last.
type Pages = lru.Cache[Piece, *decodedPage]

// NewPages returns an empty cache.
func NewPages() *Pages {
	pages, _ := lru.New[Piece, *decodedPage](keptPages) // the size is positive
	return pages
}

// Keeping returns a reader for many lookups. The entries that it returns must not be modified.
func (r *Reader) Keeping(pages *Pages) *Reader { return &Reader{source: r.source, pages: pages} }

// A decodedPage is sound in itself. Whether it belongs where it was found, fits says.
type decodedPage struct {
	entries []Entry
	total   tally
}

func (r *Reader) page(ctx context.Context, piece Piece) (*decodedPage, error) {
	keep := r.pages != nil && piece.Size <= keptPageBytes
	if keep {
		if p, ok := r.pages.Get(piece); ok {
			return p, ctx.Err()
		}
	}
	data, err := piece.checkLength(r.get(ctx, piece.ID))
	if err != nil {
		return nil, err
	}
	p, err := decodePage(data)
	if err == nil && keep {
		r.pages.Add(piece, p)
	}
	return p, err
}

func errOutOfOrder(name []byte) error {
	return malformed("entry %.80q is repeated or out of order", name)
}

func decodePage(data []byte) (*decodedPage, error) {
	p := &decodedPage{entries: make([]Entry, 0, min(len(data)/32, meanPageEntries))}
	var previous []byte
	for len(data) > 0 {
		e, rest, err := codec.DecodeFirst[Entry](data)
		if err == nil {
			err = e.check()
		}
		switch {
		case err != nil:
			return nil, malformed("%w", err)
		case !plainName(e.Name):
			return nil, malformed("%.80q is not a plain file name", e.Name)
		case previous != nil && !before(previous, e.Name):
			return nil, errOutOfOrder(e.Name)
		case len(p.entries) == maxPageEntries:
			return nil, malformed("a page has too many entries")
		}
		p.total.add(&e)
		p.entries, previous, data = append(p.entries, e), e.Name, rest
	}
	return p, nil
}

// fits holds a page to what the entry above it declares.
func (p *decodedPage) fits(above *Entry, limit []byte) error {
	// No page is declared empty, so this also ensures a first entry.
	if p.total != above.tally() {
		return malformed("a folder does not hold what it declares")
	}
	if last := p.entries[len(p.entries)-1].Name; !before(last, limit) {
		return errOutOfOrder(last)
	}
	level, top := p.entries[0].level(), len(above.Name) == 0
	if level >= maxLevels || !top && level != above.Mode || slices.ContainsFunc(p.entries, func(e Entry) bool { return e.level() != level }) {
		return malformed("a page is at the wrong level")
	}
	if !top && !bytes.Equal(p.entries[0].Name, above.Name) {
		return malformed("a page does not begin with %.80q", above.Name)
	}
	return nil
}

// level returns the level of a page that holds the entry.
func (e *Entry) level() uint32 {
	if e.Kind == page {
		return e.Mode + 1
	}
	return 0
}
