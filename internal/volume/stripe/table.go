package stripe

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
)

const (
	leafBits, branchBits = 8, 6
	maxHeight            = 4 // reaches every 32-bit number
	// maxDocument bounds the head, which holds every label range, and maxPage a page, many of which are kept.
	maxDocument, maxPage = 64 << 20, 4 << 20
)

// A document is bytes of the table itself, in stripes that have a Sum.
type document []Copies

// A page is part of the table of one stream, which is a radix tree by stripe number.
type page struct {
	// slots holds a stripe each in a leaf, and else says where a page below is stored. Any may be empty.
	slots []document
	// changed holds the pages below that have yet to be stored.
	changed map[int]*page
}

// A table is one stream's stripes.
type table struct {
	next   uint32 // the number of the next stripe
	kept   numbers
	height int
	top    *page
}

func (p *page) slot(at int) document {
	if at < len(p.slots) {
		return p.slots[at]
	}
	return nil
}

func (p *page) set(at int, d document) {
	p.slots = append(p.slots, make([]document, max(at+1-len(p.slots), 0))...)
	p.slots[at] = d
}

func (p *page) empty() bool {
	return len(p.changed) == 0 && !slices.ContainsFunc(p.slots, func(d document) bool { return len(d) > 0 })
}

// below is how many bits of a number the pages under that height resolve.
func below(height int) int {
	if height == 0 {
		return 0
	}
	return leafBits + branchBits*(height-1)
}

func slotOf(number uint32, height int) int {
	return int(uint64(number) & (1<<below(height+1) - 1) >> below(height))
}

func invalid(err error) error {
	return ledger.RuleEncoding.Errorf("the volume's table of stripes is invalid: %w", err)
}

func (c *Code) checkDocument(d document, limit uint64) error {
	var size uint64
	for _, copies := range d {
		if err := c.CheckCopies(copies); err != nil {
			return err
		}
		if size += uint64(copies[0].Length); size > limit || len(copies[0].Sum) == 0 || len(copies[len(copies)-1].Sum) == 0 {
			return errors.New("a page is too long, or has no hash")
		}
	}
	return nil
}

func (c *Code) checkSlots(slots []document, height int) (err error) {
	if len(slots) > 1<<(below(height+1)-below(height)) {
		return errors.New("a page has too many slots")
	}
	for _, d := range slots {
		switch {
		case height > 0:
			err = c.checkDocument(d, maxPage)
		case len(d) > 1:
			err = errors.New("a number has several stripes")
		case len(d) == 1:
			err = c.CheckCopies(d[0])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

type pageKey struct {
	stripeKey
	height int
}

// child returns the page under a slot of p, which has that height, or nil if there is none.
func (s *Store) child(ctx context.Context, p *page, at, height int) (*page, error) {
	d := p.slot(at)
	if child := p.changed[at]; child != nil || len(d) == 0 {
		return child, nil
	}
	if err := s.settleIfOpen(d[len(d)-1]); err != nil {
		return nil, err
	}
	key := pageKey{keyOf(&d[0][0], wholeStripe), height}
	if child, ok := s.pages.Get(key); ok {
		return child, nil
	}
	data, err := s.readDocument(ctx, d)
	if err != nil {
		return nil, err
	}
	slots, err := codec.Decode[[]document](data)
	if err == nil {
		err = s.code.checkSlots(slots, height-1)
	}
	if err != nil {
		return nil, invalid(err)
	}
	child := &page{slots: slots}
	s.pages.Add(key, child)
	return child, nil
}

// find returns a stripe of a stream.
func (s *Store) find(ctx context.Context, stream Stream, number uint32) (_ Copies, err error) {
	t := &s.tables[stream]
	if !t.has(number) {
		return nil, Lost(ErrDropped)
	}
	p := t.top
	for height := t.height; height > 0 && p != nil; height-- {
		if p, err = s.child(ctx, p, slotOf(number, height), height); err != nil {
			return nil, err
		}
	}
	if p == nil || len(p.slot(slotOf(number, 0))) == 0 {
		return nil, invalid(errors.New("it lacks a stripe that it counts"))
	}
	copies := p.slot(slotOf(number, 0))[0]
	return copies, s.settleIfOpen(copies)
}

func (t *table) has(number uint32) bool {
	return number < t.next && t.kept.Overlaps(between(number, number+1)[0])
}

// reach makes the table high enough for a number.
func (t *table) reach(number uint32) {
	for uint64(number)>>below(t.height+1) > 0 {
		t.top, t.height = &page{changed: map[int]*page{0: t.top}}, t.height+1
	}
}

// edit returns the page at a height over a number, ready to be changed. The stripes that held it and those above it are dropped.
func (s *Store) edit(ctx context.Context, t *table, number uint32, height int) (*page, error) {
	t.reach(number)
	p := t.top
	for h := t.height; h > height; h-- {
		at := slotOf(number, h)
		child, err := s.child(ctx, p, at, h)
		if err != nil {
			return nil, err
		}
		if p.changed[at] == nil {
			if child == nil {
				child = &page{}
			}
			child = &page{slots: slices.Clone(child.slots)}
			s.release(s.retains, p.slot(at)...)
			if p.set(at, nil); p.changed == nil {
				p.changed = map[int]*page{}
			}
			p.changed[at] = child
		}
		p = child
	}
	return p, nil
}

// storePages stores the changed pages below p, but for those over the number spared, if it is given.
func (s *Store) storePages(t *table, p *page, height int, spared *uint32) error {
	for _, at := range slices.Sorted(maps.Keys(p.changed)) {
		child := p.changed[at]
		if spared != nil && slotOf(*spared, height) == at {
			if err := s.storePages(t, child, height-1, spared); err != nil {
				return err
			}
			continue
		}
		err := s.storePages(t, child, height-1, nil)
		if err == nil && !child.empty() {
			var d document
			if err = s.settle(); err == nil {
				// The leaves over the contents are most of the table, and seldom needed again.
				d, err = s.writeDocument(codec.Encode(child.slots), height > 1 || t != &s.tables[Once])
			}
			p.set(at, d)
		}
		if err != nil {
			return err
		}
		delete(p.changed, at)
	}
	return nil
}

// A visitor follows a walk of a table, which goes from the newest stripe back.
type visitor struct {
	// page is shown where the page at a height over the numbers from first on is stored, before it is read.
	page func(first uint32, height int, stored document) error
	// lost, if set, is told of a page that is gone for good, and the walk goes on.
	lost   func(first uint32, height int)
	stripe func(number uint32, copies Copies) error
}

func (s *Store) walk(ctx context.Context, p *page, first uint64, height int, v visitor) error {
	for at := 1<<(below(height+1)-below(height)) - 1; at >= 0; at-- {
		number, d := first+uint64(at)<<below(height), p.slot(at)
		var child *page
		var err error
		switch {
		case len(d) == 0 && p.changed[at] == nil:
		case height == 0:
			err = v.stripe(uint32(number), d[0])
		default:
			if len(d) > 0 {
				err = v.page(uint32(number), height-1, d)
			}
			if err == nil {
				child, err = s.child(ctx, p, at, height)
			}
			if isGone(err) && v.lost != nil {
				v.lost(uint32(number), height-1)
				err = nil
			} else if err == nil {
				err = s.walk(ctx, child, number, height-1, v)
			}
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}
