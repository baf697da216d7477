package stripe

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
)

// writing is the part of a Store that makes its next version.
type writing struct {
	sender Sender
	// sealed is told of each stripe of stream 0 once it has its labels.
	sealed func(number uint32, s *Stripe) error

	open     [Streams]openStripe
	pending  []pendingStripe // sent, and not yet sealed
	taken    uint64          // from the front of pending, ever
	unsynced Set
	released Set
	retains  bool
	retired  []Copies // released, and to be kept all the same
}

type openStripe struct {
	pieces [][]byte
	length int
}

type pendingStripe struct {
	*Stripe
	lane   Lane
	number uint32
	pieces [][]byte // if it is to be cached
}

// Attach lets the store be changed. sender must have been given no new stripe yet. sealed may be nil.
func (s *Store) Attach(sender Sender, sealed func(number uint32, s *Stripe) error) {
	s.sender, s.sealed = sender, sealed
}

// Next returns the number of the stripe that is being filled.
func (s *Store) Next(stream Stream) uint32 { return s.tables[stream].next }

// NextPlace returns where that many bytes go if they are appended now.
func (s *Store) NextPlace(stream Stream, length int) Place {
	return Place{stream, uint64(s.Next(stream))*uint64(s.code.Capacity()) + uint64(s.open[stream].length), uint32(length)}
}

// Append adds bytes to a stream. They must never change.
func (s *Store) Append(ctx context.Context, stream Stream, data []byte) error {
	open, capacity := &s.open[stream], s.code.Capacity()
	for len(data) > 0 {
		part := min(len(data), capacity-open.length)
		open.pieces, open.length, data = append(open.pieces, data[:part]), open.length+part, data[part:]
		if open.length == capacity {
			if err := s.Cut(ctx, stream); err != nil {
				return err
			}
		}
	}
	return nil
}

// Cut ends the stripe that is being filled, if it has any bytes.
func (s *Store) Cut(ctx context.Context, stream Stream) error {
	open, number := s.open[stream], s.Next(stream)
	if open.length == 0 {
		return nil
	}
	s.open[stream] = openStripe{}
	copies := Copies{{Length: uint32(open.length)}}
	if stream != Once {
		copies = append(copies, copies[0])
	}
	if err := s.enter(ctx, stream, number, copies); err != nil {
		return err
	}
	return s.send(copies, number, open.pieces, stream != Once)
}

// enter lists a stripe under a number that is not below Next.
func (s *Store) enter(ctx context.Context, stream Stream, number uint32, copies Copies) error {
	t := &s.tables[stream]
	if number < t.next || number >= math.MaxUint32-1 {
		return errors.New("the volume has used up its stripe numbers; `put --rewrite` starts them again")
	}
	if err := s.setSlot(ctx, t, number, document{copies}); err != nil {
		return err
	}
	if last := len(t.kept) - 1; last >= 0 && t.kept[last].End == number {
		t.kept[last].End++
	} else {
		t.kept = append(t.kept, between(number, number+1)...)
	}
	t.next, s.bytes = number+1, s.bytes+copies.bytes()
	return nil
}

// setSlot also stores the pages that ascending numbers have left behind, so that few are in memory.
func (s *Store) setSlot(ctx context.Context, t *table, number uint32, d document) error {
	leaf, err := s.edit(ctx, t, number, 0)
	if err != nil {
		return err
	}
	leaf.set(slotOf(number, 0), d)
	for p, height := t.top, t.height; height > 0; p, height = p.changed[slotOf(number, height)], height-1 {
		if len(p.changed) > 1 {
			return s.storePages(t, t.top, t.height, &number)
		}
	}
	return nil
}

// Adopt lists a stripe of stream 0 that an earlier attempt sent. Numbers must ascend, and come before any Append.
// If the page that would list it is lost, the error is a final hole and nothing is listed.
func (s *Store) Adopt(ctx context.Context, number uint32, stripe Stripe) error {
	err := s.enter(ctx, Once, number, Copies{stripe})
	if err == nil {
		s.chunks.Add(&stripe, s.code.Columns())
	}
	return err
}

// SkipTo leaves the numbers of stream 0 below next unused. It comes before any Append.
func (s *Store) SkipTo(ctx context.Context, next uint32) error {
	if t := &s.tables[Once]; next > t.next {
		t.next = next
		t.reach(next)
	}
	return ctx.Err()
}

func (s *Store) send(copies Copies, number uint32, pieces [][]byte, cached bool) error {
	for i := range copies {
		p := pendingStripe{Stripe: &copies[i], lane: Lane(len(copies) - 1 + i), number: number}
		if cached && i == 0 {
			p.pieces = pieces
		}
		s.pending = append(s.pending, p)
		if err := s.sender.Send(p.Stripe, p.lane, pieces); err != nil {
			return err
		}
	}
	return s.Collect()
}

// Collect takes note of the stripes that have been sealed.
func (s *Store) Collect() error {
	for sealed := s.sender.Sealed(); s.taken < sealed; s.taken++ {
		p := s.pending[0]
		s.pending[0], s.pending = pendingStripe{}, s.pending[1:]
		s.chunks.Add(p.Stripe, s.code.Columns())
		s.unsynced.Add(p.Stripe, s.code.Columns())
		if p.pieces != nil {
			s.cache.put(p.Stripe, 0, slices.Collect(slices.Chunk(slices.Concat(p.pieces...), s.code.PieceSize(p.Stripe))))
		}
		if p.lane == contentsLane && s.sealed != nil {
			if err := s.sealed(p.number, p.Stripe); err != nil {
				s.taken++
				return err
			}
		}
	}
	return nil
}

func (s *Store) settle() error {
	if len(s.pending) == 0 {
		return nil
	}
	if err := s.sender.Settle(); err != nil {
		return err
	}
	return s.Collect()
}

// settleIfOpen makes sure that the copies have their labels.
func (s *Store) settleIfOpen(copies Copies) error {
	if slices.ContainsFunc(s.pending, func(p pendingStripe) bool { return p.Stripe == &copies[len(copies)-1] }) {
		return s.settle()
	}
	return nil
}

// syncIfNew makes sure that the nodes can serve the copies.
func (s *Store) syncIfNew(copies Copies) error {
	if s.sender == nil || !s.unsynced.overlaps(copies) {
		return nil
	}
	if err := s.settle(); err != nil {
		return err
	}
	s.unsynced = Set{}
	return s.sender.Sync()
}

var errScattered = errors.New("the volume is split into too many ranges of chunks; join them with `put --rewrite`")

func (s *Store) writeDocument(data []byte, cached bool) (d document, err error) {
	if len(data) > maxDocument {
		return nil, errScattered
	}
	for part := range slices.Chunk(data, s.code.Capacity()) {
		stripe := Stripe{Length: uint32(len(part)), Sum: sumOf([][]byte{part})}
		d = append(d, Copies{stripe, stripe})
		if err := s.send(d[len(d)-1], 0, [][]byte{part}, cached); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// release takes sealed stripes out of use. Unless they are retired, the next version lacks them.
func (s *Store) release(retire bool, stripes ...Copies) {
	if retire {
		s.retired = append(s.retired, stripes...)
	}
	for _, copies := range stripes {
		s.released.addCopies(copies, s.code)
		if len(copies) > 1 {
			s.cache.remove(&copies[0], s.code.Data)
		}
	}
}

// Drop takes stripes out of a stream. The numbers must ascend.
func (s *Store) Drop(ctx context.Context, stream Stream, dropped []uint32) error {
	return s.drop(ctx, stream, dropped, s.retains)
}

// Discard is Drop for stripes that no version has listed, which even a retaining store lets go.
func (s *Store) Discard(ctx context.Context, stream Stream, dropped []uint32) error {
	return s.drop(ctx, stream, dropped, false)
}

func (s *Store) drop(ctx context.Context, stream Stream, dropped []uint32, retire bool) error {
	t := &s.tables[stream]
	var gone numbers
	for _, number := range dropped {
		if !t.has(number) {
			continue
		}
		copies, err := s.find(ctx, stream, number)
		if err == nil {
			err = s.setSlot(ctx, t, number, nil)
		}
		if err != nil {
			return err
		}
		s.release(retire, copies)
		s.bytes -= min(s.bytes, copies.bytes())
		if last := len(gone) - 1; last >= 0 && gone[last].End == number {
			gone[last].End++
		} else {
			gone = append(gone, between(number, number+1)...)
		}
	}
	t.kept = t.kept.Minus(gone)
	return nil
}

// account brings chunks up to date.
func (s *Store) account() error {
	err := s.settle()
	s.chunks.subtract(&s.released)
	s.released = Set{}
	return err
}

// Commit stores the table with a note, and returns once the nodes hold all of the new version.
func (s *Store) Commit(ctx context.Context, note []byte) (top Top, err error) {
	h := head{Note: note}
	for stream := range Streams {
		if err := s.Cut(ctx, stream); err != nil {
			return top, err
		}
	}
	if err := s.listRetired(ctx); err != nil {
		return top, err
	}
	for stream := range Streams {
		t := &s.tables[stream]
		if err := s.storePages(t, t.top, t.height, nil); err != nil {
			return top, err
		}
		h.Streams = append(h.Streams, storedTable{Next: t.next, Kept: t.kept, Height: uint8(t.height), Slots: t.top.slots})
	}
	if err := s.account(); err != nil {
		return top, err
	}
	h.Chunks, h.Bytes, s.crown, s.note = s.chunks.listed(), s.bytes, nil, note
	if tooScattered(h.Chunks) {
		return top, errScattered
	}
	for data := codec.Encode(h); ; top.Levels++ {
		d, err := s.writeDocument(data, true)
		if err == nil {
			err = s.settle()
		}
		if err != nil {
			return top, err
		}
		for _, copies := range d {
			s.released.addCopies(copies, s.code)
		}
		if s.crown = append(s.crown, d...); len(d) == 1 {
			top.Copies = d[0]
			break
		}
		data = codec.Encode(d)
	}
	if err := s.account(); err != nil {
		return top, err
	}
	s.unsynced = Set{}
	return top, s.sender.Sync()
}
