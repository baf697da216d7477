package store

import (
	"fmt"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/proofs/tree"
)

type step struct {
	slot          *ledger.Slot
	before, after *ledger.State
	rest          []ledger.Slot // those after it in its batch
}

func (s *database) Append(batch archive.Batch) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	// The first tallies are folded from the index of missed slots, so the slots before them are stored first.
	for {
		rest, err := s.appendSome(batch)
		if err != nil || len(rest) == 0 {
			return err
		}
		batch.Slots, batch.Verified = rest, nil
	}
}

// appendSome stores a batch, or its slots before an upgrade, and returns the others.
func (s *database) appendSome(batch archive.Batch) (rest []ledger.Slot, err error) {
	view := s.View()
	steps, tallies, err := s.check(view, batch)
	if err != nil {
		return nil, err
	}
	if len(steps) > 0 {
		last := steps[len(steps)-1]
		view.State, view.Tallies, rest = last.after, tallies, last.rest
		if batch.OutlinesOnly {
			view.FirstFull = view.State.Size()
		}
	}
	head := batch.Head
	newHead := head != nil && head.Size <= view.State.Size() && (view.Head == nil || head.Compare(view.Head) > 0)
	if newHead {
		view.Head = head
	} else if len(steps) == 0 {
		return nil, nil
	}
	return rest, s.write(&view, func(t *txn) {
		for _, step := range steps {
			t.putOutline(step)
			if !batch.OutlinesOnly {
				t.putProofs(step)
			}
		}
		if batch.OutlinesOnly {
			t.put(metaBucket, firstFullKey, codec.Encode(view.FirstFull))
		}
		if len(steps) > 0 && upgrades(view.State) {
			view.Tallies = t.tallies(view.State)
		}
		if newHead {
			if t.frontier(head.Size).Root() != head.Root {
				t.fail(fmt.Errorf("head of %d slots: %w", head.Size, ErrDiverged))
			}
			t.put(metaBucket, headKey, codec.Encode(head.Tip))
		}
	})
}

// check returns the steps of a batch, as far as an upgrade, and the tallies that they leave.
func (s *database) check(view archive.View, batch archive.Batch) (steps []step, tallies *ledger.Tallies, err error) {
	state, tallies, verified := view.State, view.Tallies, batch.Verified
	for i := range batch.Slots {
		slot := &batch.Slots[i]
		if header := slot.Outline.Header; len(steps) == 0 && header.Number < state.Size() {
			if err := s.checkKnown(header); err != nil {
				return nil, nil, err
			}
			verified = nil
			continue
		}
		next, err := state.Next(&slot.Outline)
		if err == nil && !batch.OutlinesOnly {
			err = checkEntries(state, slot, verified, tallies)
		}
		if err != nil {
			return nil, nil, err
		}
		if tallies = nil; state.Tallied() && !batch.OutlinesOnly {
			tallies = ledger.TalliesAfter(slot.Entries)
		}
		if steps, state, verified = append(steps, step{slot, state, next, batch.Slots[i+1:]}), next, nil; upgrades(state) {
			break
		}
	}
	return steps, tallies, nil
}

// checkEntries takes the tallies on trust if those before are not known, as in the first slot that a store keeps in full.
func checkEntries(state *ledger.State, slot *ledger.Slot, verified map[ledger.DealID][]byte, before *ledger.Tallies) error {
	if err := state.CheckProofs(slot, verified); err != nil || before == nil {
		return err
	}
	return state.CheckTallies(slot, before)
}

func (s *database) checkKnown(header ledger.Header) error {
	return s.read(func(t *txn) {
		if t.header(header.Number) != header {
			t.fail(fmt.Errorf("slot %d: %w", header.Number, ErrDiverged))
		}
	})
}

func (t *txn) putOutline(step step) {
	outline, network := &step.slot.Outline, step.before.Genesis().ID()
	number := outline.Header.Number
	t.put(headersBucket, slotKey(number), codec.Encode(outline.Header))
	step.before.Frontier().Append(outline.Header.Leaf(), func(node tree.Node, hash tree.Hash) {
		t.put(nodesBucket, nodeKey(node), codec.Encode(hash))
	})
	index := func(cid ledger.CID) { t.put(cidsBucket, cid[:], codec.Encode(number)) }
	index(outline.Header.CID())
	var records [][]byte
	for _, revision := range slices.Concat(outline.Updates...) {
		terms, id := &revision.Terms, revision.Terms.Deal(network)
		t.put(revisionsBucket, dealKey(id, terms.Number), codec.Encode(place{Slot: number, Index: uint64(len(records)), Full: terms.Labels.Full}))
		t.put(volumesBucket, volumeKey(terms.Volume), codec.Encode(terms.Version.Number))
		t.put(dealsBucket, append(volumeKey(terms.Volume), id[:]...), present)
		t.put(inForceBucket, id[:], present)
		index(revision.CID())
		records = append(records, codec.Encode(revision))
	}
	for _, roster := range outline.Rosters {
		t.put(rostersBucket, slotKey(number), codec.Encode(roster))
		index(roster.CID())
		records = append(records, codec.Encode(roster))
	}
	for _, amendment := range outline.Amendments {
		t.put(metaBucket, formatKey, codec.Encode(uint64(format)))
		t.put(metaBucket, amendmentsKey, codec.Encode(append(t.amendingSlots(), number)))
		index(amendment.CID())
		records = append(records, codec.Encode(amendment))
	}
	t.chronicle(step.before.Genesis()).Record(outline, step.before, step.after)
	if len(records) > 0 {
		t.put(metaBucket, chronicledKey, codec.Encode(number+1))
		t.put(recordsBucket, slotKey(number), newTable(records, outline.RecordLeaves(), 0))
	}
	for _, deal := range step.before.Deals() {
		if step.after.Deal(deal.ID) == nil {
			t.delete(inForceBucket, deal.ID[:])
		}
	}
}

func (t *txn) putProofs(step step) {
	slot, number := step.slot, step.before.Size()
	t.putPast(step.before)
	t.put(workBucket, slotKey(number), codec.Encode(slot.Work))
	entries := make([][]byte, len(slot.Entries))
	results := map[ledger.Identity]archive.Standing{}
	for i, entry := range slot.Entries {
		entries[i] = codec.Encode(entry)
		// Anyone can have junk recorded, and an owner can keep an honest node from answering.
		if terms := &step.before.Deals()[i].Terms; terms.Scheme != ledger.SchemeDelegated {
			results[terms.Provider] = counted(results[terms.Provider], entry)
		}
		if entry.Missed() {
			t.putMissed(entry.Deal, number)
		}
	}
	var flags uint32
	if step.before.Tallied() {
		flags = leafless
	}
	t.put(entriesBucket, slotKey(number), newTable(entries, slot.EntryLeaves(), flags))
	for provider, result := range results {
		t.putStanding(provider, result)
	}
}

// putMissed extends the deal's last run of missed slots, or starts one.
func (t *txn) putMissed(deal ledger.DealID, slot uint64) {
	first, value := t.floor(missedBucket, deal[:], slot)
	if value == nil || decode[uint64](t, missedBucket, value)+1 != slot {
		first = slot
	}
	t.put(missedBucket, dealKey(deal, first), codec.Encode(slot))
}

// pruneBatch bounds one transaction, so that pruning never holds up a slot.
const pruneBatch = 1024

func (s *database) Prune(firstFull uint64) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	view := s.View()
	view.FirstFull = max(view.FirstFull, min(firstFull, view.State.Size()))
	var doomed [][]byte
	err := s.read(func(t *txn) {
		for key := range t.scan(workBucket, nil, nil) {
			if len(doomed) == pruneBatch || slices.Compare(key, slotKey(view.FirstFull)) >= 0 {
				break
			}
			doomed = append(doomed, slices.Clone(key))
		}
	})
	if err != nil || len(doomed) == 0 {
		return err
	}
	return s.write(&view, func(t *txn) {
		for _, key := range doomed {
			t.delete(workBucket, key)
			t.delete(entriesBucket, key)
		}
		t.put(metaBucket, firstFullKey, codec.Encode(view.FirstFull))
	})
}
