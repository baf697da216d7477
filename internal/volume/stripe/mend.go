package stripe

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/storna/storna/ledger"
)

// A Mending sends again the chunks that the nodes lack.
type Mending struct {
	// Lacking is those chunks, by column.
	Lacking []ledger.Labels
	// Resend takes a stripe's bytes and the columns to send. If it is nil, the mending only finds what is lost.
	Resend func(s *Stripe, columns []int, pieces [][]byte) error
}

// Damage is what a mending could not fetch.
type Damage struct {
	// Err is the first final hole, or else the first of any.
	Err error
	// Unsure is the first hole that is not final.
	Unsure error
	// Lost holds the numbers of the stripes that are gone for good, by stream, and Unreached those of the other holes.
	Lost, Unreached [Streams][]uint32
	pages           []pagePlace
}

type pagePlace struct {
	stream Stream
	first  uint32
	height int
}

// Touches reports whether a place has bytes in any of these stripes, whose numbers ascend.
func (s *Store) Touches(p Place, stripes [Streams][]uint32) bool {
	first, end := s.Numbers(p)
	at, _ := slices.BinarySearch(stripes[p.Stream], uint32(first))
	return at < len(stripes[p.Stream]) && uint64(stripes[p.Stream][at]) < end
}

// span returns the numbers under the page.
func (p pagePlace) span() numbers {
	return between(p.first, uint32(min(uint64(p.first)+1<<below(p.height+1), math.MaxUint32)))
}

// HoleAt returns the hole, if any, that the damage makes in a place.
func (s *Store) HoleAt(p Place, d *Damage) error {
	first, end := s.Numbers(p)
	unlisted := slices.ContainsFunc(d.pages, func(lost pagePlace) bool {
		return lost.stream == p.Stream && lost.span().Overlaps(between(uint32(first), uint32(end))[0])
	})
	switch {
	case unlisted || s.Touches(p, d.Lost):
		return d.Err
	case s.Touches(p, d.Unreached):
		return d.Unsure
	}
	return nil
}

func (d *Damage) note(err error) {
	if d.Err == nil || IsFinal(err) && !IsFinal(d.Err) {
		d.Err = err
	}
	if !IsFinal(err) {
		d.Unsure = cmp.Or(d.Unsure, err)
	}
}

type rebuilding struct {
	copies  Copies
	columns [][]int // by copy
	wait    func() ([][]byte, error)
	fetch   *fetch // nil if wait does the fetching
	listed  bool   // under stream and number, as against holding the table
	stream  Stream
	number  uint32
}

// pending reports a stripe that is on its way.
func (r *rebuilding) pending() bool {
	if r.fetch == nil {
		return false
	}
	select {
	case <-r.fetch.done:
		return false
	default:
		return true
	}
}

type mender struct {
	*Store
	Mending
	ctx    context.Context
	left   uint64 // labels that are yet to be found in the table
	queue  []rebuilding
	damage Damage
}

var errAllFound = errors.New("every lacking chunk has been found")

// Mend rebuilds each lacking chunk from the rest of its stripe, or from the other copy. It goes on past those that it cannot.
func (s *Store) Mend(ctx context.Context, mending Mending) (*Damage, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	m := &mender{Store: s, Mending: mending, ctx: ctx}
	for _, labels := range m.Lacking {
		m.left += labels.Count()
	}
	err := s.settle()
	if err == nil {
		err = m.visitDocument(s.crown)
	}
	for stream := Streams; stream > 0 && err == nil; {
		stream--
		t := &s.tables[stream]
		err = s.walk(ctx, t.top, 0, t.height, visitor{
			page: func(_ uint32, _ int, stored document) error { return m.visitDocument(stored) },
			lost: func(first uint32, height int) {
				m.damage.pages = append(m.damage.pages, pagePlace{stream, first, height})
				m.damage.note(Lost(errors.New("part of the table of stripes is gone")))
			},
			stripe: func(number uint32, copies Copies) error {
				return m.visit(rebuilding{copies: copies, listed: true, stream: stream, number: number})
			},
		})
	}
	if errors.Is(err, errAllFound) {
		err = nil
	}
	for err == nil && len(m.queue) > 0 {
		err = m.finishOne()
	}
	for stream := range Streams {
		slices.Sort(m.damage.Lost[stream])
		slices.Sort(m.damage.Unreached[stream])
	}
	return &m.damage, err
}

func (m *mender) visitDocument(d document) error {
	for _, copies := range d {
		if err := m.visit(rebuilding{copies: copies}); err != nil {
			return err
		}
	}
	return nil
}

func (m *mender) visit(r rebuilding) error {
	if m.left == 0 {
		return errAllFound
	}
	fewest, most := math.MaxInt, 0
	for i := range r.copies {
		var columns []int
		for column, lacking := range m.Lacking {
			if len(lacking) > 0 && lacking.Contains(r.copies[i].Label(column)) {
				columns, m.left = append(columns, column), m.left-min(m.left, 1)
			}
		}
		r.columns, fewest, most = append(r.columns, columns), min(fewest, len(columns)), max(most, len(columns))
	}
	if most == 0 || m.Resend == nil && fewest <= m.code.Parity {
		return nil
	}
	// The cache may have the only copy of a page that is left, and what the walk can read must not stay lost.
	if !r.listed {
		r.wait = func() ([][]byte, error) {
			data, err := m.readWhole(m.ctx, r.copies)
			return [][]byte{data}, err
		}
	} else {
		f, err := m.start(m.ctx, r.copies, wholeStripe, false)
		if err != nil {
			return err
		}
		r.fetch, r.wait = f, func() ([][]byte, error) { return m.await(m.ctx, f, r.copies, wholeStripe) }
	}
	// On a slow link the queue takes long to fill, and the link to the mended node would idle meanwhile.
	if m.queue = append(m.queue, r); len(m.queue) > cap(m.fetches.room) || !m.queue[0].pending() {
		return m.finishOne()
	}
	return nil
}

func (m *mender) finishOne() error {
	r := m.queue[0]
	m.queue = slices.Delete(m.queue, 0, 1)
	pieces, err := r.wait()
	if IsHole(err) {
		if m.damage.note(err); r.listed && IsFinal(err) {
			m.damage.Lost[r.stream] = append(m.damage.Lost[r.stream], r.number)
		} else if r.listed {
			m.damage.Unreached[r.stream] = append(m.damage.Unreached[r.stream], r.number)
		}
		return nil
	}
	for i, columns := range r.columns {
		if err == nil && len(columns) > 0 && m.Resend != nil {
			err = m.Resend(&r.copies[i], columns, pieces)
		}
	}
	return err
}

// Abandon takes what is lost for good out of the store.
func (s *Store) Abandon(ctx context.Context, d *Damage) error {
	for _, lost := range d.pages {
		t := &s.tables[lost.stream]
		parent, err := s.edit(ctx, t, lost.first, lost.height+1)
		if err != nil {
			return err
		}
		parent.set(slotOf(lost.first, lost.height+1), nil)
		t.kept = t.kept.Minus(lost.span())
	}
	for stream, lost := range d.Lost {
		if err := s.drop(ctx, Stream(stream), lost, false); err != nil {
			return err
		}
	}
	if len(d.pages) == 0 {
		return nil
	}
	// Nothing says which chunks a lost page listed, so they are counted again.
	if err := s.account(); err != nil {
		return err
	}
	s.chunks, s.bytes = Set{}, 0
	return s.walkAll(ctx, func(_ Stream, _ uint32, height int, stored document) error {
		for _, copies := range stored {
			if s.chunks.addCopies(copies, s.code); height < 0 {
				s.bytes += copies.bytes()
			}
		}
		return nil
	})
}

// walkAll visits where every page is stored, and every stripe as a page of height -1.
func (s *Store) walkAll(ctx context.Context, visit func(stream Stream, first uint32, height int, stored document) error) error {
	for stream := range Streams {
		t := &s.tables[stream]
		err := s.walk(ctx, t.top, 0, t.height, visitor{
			page:   func(first uint32, height int, stored document) error { return visit(stream, first, height, stored) },
			stripe: func(number uint32, copies Copies) error { return visit(stream, number, -1, document{copies}) },
		})
		if err != nil {
			return err
		}
	}
	return nil
}
