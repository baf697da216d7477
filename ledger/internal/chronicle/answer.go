package chronicle

import (
	"errors"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// pageBytes is where a list of updates or steps breaks off. It exceeds that by one item at most.
const pageBytes = 4 << 20

// outageBytes is the encoding of two turns.
const outageBytes = 30

var (
	errInquiry     = errors.New("the inquiry is malformed, or asks for what the ledger does not hold")
	errSummarySize = errors.New("the volume has had too many deals, changes or outages for one audit")
)

// Answer returns the finding for an encoded inquiry, under the head of size slots.
func (c Chronicle) Answer(encoded []byte, size, firstTallied uint64) ([]byte, error) {
	q, err := codec.Decode[Inquiry](encoded)
	if err != nil || size <= firstTallied {
		return nil, errInquiry
	}
	switch q.Topic {
	case TopicState:
		return codec.Encode(c.proven(q.Volume, size)), nil
	case TopicSummary:
		summary, err := c.summary(q, size, firstTallied)
		return codec.Encode(summary), err
	case TopicNewest:
		return codec.Encode(c.newest(q.Volume, size)), nil
	case TopicUpdates:
		return codec.Encode(c.updates(q, size)), nil
	case TopicTrail:
		trail, err := c.trail(q, size, trailWork)
		return codec.Encode(trail), err
	}
	return nil, errInquiry
}

func (c Chronicle) proven(volume ledger.VolumeID, size uint64) Proven {
	return Proven{State: c.version(volume, size).State, Path: c.path(c.Header(size-1).Volumes, volume.Key())}
}

func (c Chronicle) summary(q Inquiry, size, firstTallied uint64) (Summary, error) {
	budget := ledger.MaxClaimBytes
	s := Summary{Proven: c.proven(q.Volume, size), Changes: all[ledger.Change](c, Series{changeRows, q.Volume.Key()}, size, &budget)}
	holdings := s.Holdings()
	if len(holdings) > ledger.MaxClaimDeals {
		return Summary{}, errSummarySize
	}
	for _, holding := range holdings {
		id := holding.Deal(c.Network, q.Volume)
		deal := DealSummary{Keys: all[ledger.KeyChange](c, ofDeal(keyRows, id), size, &budget)}
		if audited := holding.Life.Clip(q.Span).Clip(ledger.Span{To: size - 1}); audited.Len() > 0 {
			window := Window(holding.Life, audited, firstTallied)
			missed := c.Missed(id, window.Clip(holding.Life))
			if budget -= outageBytes * len(missed); budget < 0 {
				return Summary{}, errSummarySize
			}
			deal.Start, deal.Turns = ledger.FirstTally(id), c.turns(missed, window)
			if holding.Life.Contains(window.From) {
				deal.Start = c.Tally(id, window.From)
			}
			if window.To < firstTallied {
				c.Missed(id, ledger.Span{}) // only a source that knows every slot has the trie
				deal.Past = c.path(c.Header(firstTallied).Past, tree.Hash(id))
			}
		}
		s.Deals = append(s.Deals, deal)
	}
	if budget < 0 {
		return Summary{}, errSummarySize
	}
	return s, nil
}

func (c Chronicle) admitted(row versionRow) Admitted {
	a := Admitted{Slot: row.State.Admitted, Index: row.Index}
	if row.State.Version == 0 {
		return a
	}
	var indexes []uint64
	for revised := uint32(1); len(indexes) < int(revised); revised = a.Update[0].Terms.Version.Revised {
		index := row.Index + uint64(len(indexes))
		a.Update, indexes = append(a.Update, c.Revision(a.Slot, index)), append(indexes, index)
	}
	a.Path = c.Records(a.Slot, indexes)
	return a
}

func (c Chronicle) newest(volume ledger.VolumeID, size uint64) Newest {
	row := c.version(volume, size)
	if since := row.State.KeptSince; since > 0 {
		row = c.version(volume, since)
	}
	n := Newest{Before: c.version(volume, row.State.Admitted).State, Admitted: c.admitted(row)}
	for _, deal := range n.Before.Deals {
		nodes := c.reignNodes(deal.Deal(c.Network, volume))
		_, err := tree.LoadFrontier(deal.Revision, func(node tree.Node) (tree.Hash, error) {
			peak, err := nodes(node)
			n.Peaks = append(n.Peaks, peak)
			return peak, err
		})
		c.Damaged(err)
	}
	return n
}

func (c Chronicle) updates(q Inquiry, size uint64) (page []Admitted) {
	bytes := 0
	for slot, value := range c.From(Series{versionRows, q.Volume.Key()}, q.Span.From) {
		if slot >= size {
			break
		}
		next := c.admitted(decode[versionRow](c, value))
		if bytes += len(codec.Encode(next)); bytes > pageBytes && len(page) > 0 {
			break
		}
		page = append(page, next)
	}
	return page
}

// trailWork is where a trail breaks off, so that none takes more than seconds.
const trailWork = 64 << 20

func (c Chronicle) trail(q Inquiry, size uint64, work int) (trail Trail, err error) {
	if len(q.Slots) == 0 || len(q.Slots) > ledger.MaxWants || !slices.IsSorted(q.Slots) || q.Slots[len(q.Slots)-1] >= size {
		return trail, errInquiry
	}
	series := ofDeal(revisionRows, q.Deal)
	admitted, value := c.Floor(series, size-1)
	if value == nil {
		return trail, errInquiry
	}
	newest := c.Revision(admitted, decode[revisionRow](c, value).Index).Terms
	var shown revision
	var opened []uint64
	for bytes, slots := 0, q.Slots; len(slots) > 0 && bytes < pageBytes && shown.work < work; {
		next := c.revisionIn(q.Deal, slots[0], shown)
		step := newStep(shown.index, next.index)
		step.Revision, step.Reign = next.terms.Number, ledger.Span{From: next.admitted + 1, To: max(newest.End, admitted)}
		if step.Revision < newest.Number {
			for step.Reign.To = range c.From(series, step.Reign.From) {
				break
			}
			opened = append(opened, step.Revision)
		}
		if next.terms.Version.Number == 0 || !step.Reign.Contains(slots[0]) {
			return Trail{}, errInquiry
		}
		for len(slots) > 0 && step.Reign.Contains(slots[0]) {
			slots = slots[1:]
		}
		trail.Steps, shown = append(trail.Steps, step), next
		bytes += len(codec.Encode(step))
	}
	if len(opened) > 0 {
		trail.Path, err = tree.Prove(newest.Number, opened, c.reignNodes(q.Deal))
		c.Damaged(err)
	}
	return trail, nil
}
