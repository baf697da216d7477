package store

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/ledger/internal/chronicle"
	"github.com/storna/storna/proofs/tree"
)

// A source is a transaction as the chronicle sees it.
type source struct{ *txn }

func (t *txn) chronicle(g *ledger.Genesis) chronicle.Chronicle {
	return chronicle.Chronicle{Source: source{t}, Network: g.ID()}
}

func seriesKey(series chronicle.Series) []byte { return append([]byte{series.Kind}, series.Of[:]...) }

func (s source) Put(series chronicle.Series, number uint64, value []byte) {
	s.put(chronicleBucket, binary.BigEndian.AppendUint64(seriesKey(series), number), bytes.Clone(value))
}

func (s source) Floor(series chronicle.Series, number uint64) (uint64, []byte) {
	return s.floor(chronicleBucket, seriesKey(series), number)
}

func (s source) From(series chronicle.Series, number uint64) iter.Seq2[uint64, []byte] {
	return func(yield func(uint64, []byte) bool) {
		for key, value := range s.scan(chronicleBucket, seriesKey(series), slotKey(number)) {
			if !yield(binary.BigEndian.Uint64(key), value) {
				return
			}
		}
	}
}

func (s source) Header(slot uint64) ledger.Header { return s.header(slot) }

func (s source) Revision(slot, index uint64) ledger.Revision {
	return s.revision(place{Slot: slot, Index: index})
}

func (s source) Records(slot uint64, indexes []uint64) tree.Proof {
	records := table(s.get(recordsBucket, slotKey(slot)))
	return s.prove(records.len(), indexes, records.node)
}

func (s source) Tally(deal ledger.DealID, slot uint64) ledger.Tally {
	entries := s.entries(slot)
	if s.err != nil {
		return ledger.Tally{}
	}
	entry := s.entry(entries, s.locate(entries, deal)[0])
	return ledger.Tally{Hash: entry.Tally, Missed: entry.Missed()}
}

func (s source) Missed(deal ledger.DealID, span ledger.Span) []ledger.Span {
	if span.From < s.firstFull() {
		s.fail(archive.ErrNotKept)
	}
	return s.missed(deal, span)
}

func (s source) Damaged(err error) { s.damaged(chronicleBucket, err) }

// dealsThatMissed yields each deal that has missed a slot.
func (t *txn) dealsThatMissed(yield func(ledger.DealID) bool) {
	var last ledger.DealID
	for key := range t.scan(missedBucket, nil, nil) {
		if deal := ledger.DealID(key); deal != last {
			if last = deal; !yield(deal) {
				return
			}
		}
	}
}

// upgrades reports whether the open slot is the first after an upgrade from format 1.
func upgrades(state *ledger.State) bool {
	return state.Size() > 0 && state.Size() == state.Charter().FirstTallied()
}

// tallies returns what a state's open slot continues from. That is nil under
// format 1, and if the store lacks the entries that it follows from.
func (t *txn) tallies(state *ledger.State) *ledger.Tallies {
	switch size := state.Size(); {
	case !state.Tallied():
	case size == 0:
		return &ledger.Tallies{}
	case upgrades(state) && t.firstFull() == 0:
		tallies, _ := t.chronicle(state.Genesis()).Fold(t.dealsThatMissed, size)
		return tallies
	case !upgrades(state) && t.firstFull() < size:
		return ledger.TalliesAfter(t.allEntries(size - 1))
	}
	return nil
}

// putPast writes the trie that the first slot after an upgrade commits to.
func (t *txn) putPast(state *ledger.State) {
	if c := t.chronicle(state.Genesis()); upgrades(state) && t.firstFull() == 0 {
		_, write := c.Fold(t.dealsThatMissed, state.Size())
		write(c)
	}
}

// catchUpBytes of records are chronicled in one transaction.
const catchUpBytes = 16 << 20

// catchUp chronicles the slots that a build which keeps no chronicle has stored.
func (s *database) catchUp() error {
	for {
		var slots []uint64
		var ready bool
		err := s.read(func(t *txn) {
			size := 0
			for key, records := range t.scan(recordsBucket, nil, slotKey(t.counter(chronicledKey))) {
				if slots, size = append(slots, binary.BigEndian.Uint64(key)), size+len(records); size > catchUpBytes {
					break
				}
			}
			ready = len(slots) == 0 && t.tx.Bucket([]byte(chronicleBucket)) != nil
		})
		if err != nil || ready {
			return err
		}
		if err := s.commit(func(t *txn) { t.chronicleSlots(s.genesis, slots) }); err != nil {
			return err
		}
	}
}

func (t *txn) chronicleSlots(g *ledger.Genesis, slots []uint64) {
	_, err := t.tx.CreateBucketIfNotExists([]byte(chronicleBucket))
	if t.fail(err); err != nil || len(slots) == 0 {
		return
	}
	t.chronicle(g).CatchUp(func(yield func(*ledger.Outline) bool) {
		for _, slot := range slots {
			if outline := t.outline(slot); t.err != nil || !yield(&outline) {
				return
			}
		}
	})
	t.put(metaBucket, chronicledKey, codec.Encode(slices.Max(slots)+1))
}
