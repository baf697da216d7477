package bloblog

import (
	"context"
	"math/bits"
	"slices"

	"github.com/storna/storna/internal/volume/stripe"
)

const (
	tallyBits = 12
	// doomedBit is set in the tally of a stripe that is to go.
	doomedBit = 1 << 31
	// A scan keeps the blobs that join about 2^nearBits stripes on each side of the doomed ones, and at most maxBridges.
	nearBits, maxBridges = 14, 1 << 17
)

// A tally counts the live bytes in each stripe of a stream. Numbers are never used again, so it is sparse.
type tally map[uint32]*[1 << tallyBits]uint32

// A spot is one stripe of contents or metadata.
type spot struct {
	stream stripe.Stream
	number uint32
}

type pruning struct {
	*Log
	live, moving *Marks
	tallies      [indexStream]tally
	doomed       [stripe.Streams][]uint32
	// occupied holds the doomed stripes that may still have live bytes, and drained those that have lost some since they were weighed.
	occupied, drained []spot
}

func (p *pruning) tallyOf(s spot) *uint32 {
	block := p.tallies[s.stream][s.number>>tallyBits]
	if block == nil {
		block = new([1 << tallyBits]uint32)
		p.tallies[s.stream][s.number>>tallyBits] = block
	}
	return &block[s.number%(1<<tallyBits)]
}

// eachPart visits the bytes that a place has in each stripe.
func (p *pruning) eachPart(place stripe.Place, visit func(s spot, bytes uint32)) {
	capacity := uint64(p.store.Code().Capacity())
	for at, end := place.Address, place.Address+uint64(place.Length); at < end && place.Stream < indexStream; {
		bytes := min(end-at, capacity-at%capacity)
		visit(spot{place.Stream, uint32(at / capacity)}, uint32(bytes))
		at += bytes
	}
}

// Prune keeps the live blobs, and rewrites every stripe that is less than half theirs.
// It also joins scattered ranges of labels, of which a column may have mostRanges. The log must have been flushed.
func (l *Log) Prune(ctx context.Context, live *Marks, mostRanges int) error {
	gathered, err := l.store.Gather(ctx, mostRanges)
	if err != nil {
		return err
	}
	l.pages.Purge() // scans do not use them, and the tallies need the room
	p := &pruning{Log: l, live: live, moving: l.NewMarks(), tallies: [...]tally{{}, {}}}
	if err := p.choose(ctx, gathered); err != nil {
		return err
	}
	p.tallies = [indexStream]tally{}
	rewritten, err := p.firstStaleRun(ctx, l.firstRunIn(gathered[indexStream]))
	if err != nil {
		return err
	}
	return p.move(ctx, rewritten)
}

// firstStaleRun returns the first run before end in which over half of the entries will no longer count, or else end.
func (p *pruning) firstStaleRun(ctx context.Context, end int) (int, error) {
	for i, r := range p.runs[:end] {
		if 2*(r.Entries-p.live.runs[i].count()+p.moving.runs[i].count()) <= r.Entries {
			continue
		}
		var stale uint64
		err := p.scanRun(ctx, i, nil, func(h hit) {
			if !p.holds(h.place) || p.store.Touches(h.place, p.doomed) {
				stale++
			}
		})
		if err != nil || 2*stale > r.Entries {
			return i, err
		}
	}
	return end, nil
}

// choose dooms the gathered stripes and those that are under half live, and marks the blobs that must leave them.
func (p *pruning) choose(ctx context.Context, gathered [stripe.Streams][]uint32) error {
	err := p.live.scan(ctx, func(h hit) {
		p.eachPart(h.place, func(s spot, bytes uint32) { *p.tallyOf(s) += bytes })
	})
	for stream := range indexStream {
		for _, number := range gathered[stream] {
			p.doom(spot{stream, number})
		}
		for _, kept := range p.store.Kept(stream) {
			for number := kept.Start; number < kept.End && err == nil; number++ {
				_, err = p.weigh(ctx, spot{stream, number})
			}
		}
	}
	for err == nil && len(p.occupied) > 0 {
		err = p.vacate(ctx)
	}
	for _, numbers := range p.doomed {
		slices.Sort(numbers)
	}
	return err
}

func (p *pruning) doom(s spot) {
	if *p.tallyOf(s) > 0 {
		p.occupied = append(p.occupied, s)
	}
	*p.tallyOf(s) |= doomedBit
	p.doomed[s.stream] = append(p.doomed[s.stream], s.number)
}

// weigh dooms a stripe that has come to be under half live, and reports whether it did.
func (p *pruning) weigh(ctx context.Context, s spot) (bool, error) {
	live := *p.tallyOf(s)
	if live >= uint32(p.store.Code().Capacity()+1)/2 { // as is that of a doomed one
		return false, nil
	}
	if live > 0 {
		if length, err := p.store.Length(ctx, s.stream, s.number); err != nil || 2*live >= length {
			return false, err
		}
	}
	p.doom(s)
	return true, nil
}

// evict marks a blob as moving.
func (p *pruning) evict(h hit) {
	if p.moving.has(h) {
		return
	}
	p.moving.set(h)
	p.eachPart(h.place, func(s spot, bytes uint32) {
		if *p.tallyOf(s) -= bytes; *p.tallyOf(s) < doomedBit {
			p.drained = append(p.drained, s)
		}
	})
}

// vacate evicts the blobs of the doomed stripes, in one scan of the index. A blob that leaves one stripe leaves its
// neighbours too, which may doom those, and so on for a long way: so the scan keeps the blobs that join stripes nearby.
func (p *pruning) vacate(ctx context.Context) error {
	shift, near, bridges := max(nearBits-bits.Len(uint(len(p.occupied))), 0), map[spot]bool{}, map[spot][]hit{}
	for _, s := range p.occupied[:min(len(p.occupied), maxBridges)] {
		for i := range uint32(3) {
			near[spot{s.stream, s.number>>shift + i - 1}] = true
		}
	}
	p.occupied = nil
	err := p.live.scan(ctx, func(h hit) {
		doomed := false
		p.eachPart(h.place, func(s spot, _ uint32) { doomed = doomed || *p.tallyOf(s) >= doomedBit })
		if first, end := p.store.Numbers(h.place); doomed {
			p.evict(h)
		} else if end-first > 1 && len(bridges) < maxBridges && near[spot{h.place.Stream, uint32(first) >> shift}] {
			p.eachPart(h.place, func(s spot, _ uint32) { bridges[s] = append(bridges[s], h) })
		}
	})
	for len(p.drained) > 0 && err == nil {
		s := p.drained[0]
		p.drained = p.drained[1:]
		var doomed bool
		if doomed, err = p.weigh(ctx, s); doomed {
			for _, h := range bridges[s] {
				p.evict(h)
			}
		}
	}
	p.occupied = slices.DeleteFunc(p.occupied, func(s spot) bool { return *p.tallyOf(s) == doomedBit })
	return err
}

// move copies the blobs out of the doomed stripes, drops those, and rewrites the index from a run on.
func (p *pruning) move(ctx context.Context, rewritten int) error {
	// The marks need the old runs as they are, so the new entries gather in runs of their own.
	old := len(p.runs)
	p.frozen = old
	err := p.moving.inOrder(ctx, func(entries []entry) error {
		return readAhead(entries, func(e entry) func() ([]byte, error) { return p.beginMove(ctx, e) }, func(e entry, sealed []byte, err error) error {
			if err != nil {
				return err
			}
			return p.AddSealed(ctx, e.id, e.place.Stream != contentsStream, sealed)
		})
	})
	if p.frozen = 0; err != nil {
		return err
	}
	for stream := range indexStream {
		if err := p.store.Drop(ctx, stream, p.doomed[stream]); err != nil {
			return err
		}
	}
	return p.flushIndex(ctx, min(rewritten, old))
}
