package store

import (
	"slices"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// A run ends at either bound, so it exceeds runBytes by one slot at most.
const (
	runBytes = 4 << 20
	runSlots = 4096
)

func (s *database) Run(request archive.RunRequest) (run archive.Run, err error) {
	view := s.View()
	if request.Size > view.Signed() || request.From >= request.Size || !request.OutlinesOnly && request.From < view.FirstFull {
		return run, archive.ErrNotKept
	}
	err = s.read(func(t *txn) {
		var numbers []uint64
		end := min(request.Size, request.From+uint64(min(max(request.Count, 1), runSlots)))
		for number, size := request.From, 0; number < end && size < runBytes && t.err == nil; number++ {
			slot := ledger.Slot{Outline: t.outline(number)}
			size += len(t.get(recordsBucket, slotKey(number)))
			if !request.OutlinesOnly {
				slot.Work, slot.Entries = t.work(number), t.allEntries(number)
				size += len(t.get(workBucket, slotKey(number))) + len(t.entries(number))
			}
			run.Slots, numbers = append(run.Slots, slot), append(numbers, number)
		}
		run.Path = t.prove(request.Size, numbers, t.node)
	})
	return run, err
}

func (t *txn) outline(number uint64) ledger.Outline {
	outline := ledger.Outline{Header: t.header(number)}
	if raw := t.get(rostersBucket, slotKey(number)); raw != nil {
		outline.Rosters = []ledger.Roster{decode[ledger.Roster](t, rostersBucket, raw)}
	}
	if outline.Header.Amended > 0 && slices.Contains(t.amendingSlots(), number) {
		outline.Amendments = []ledger.Amendment{t.amendment(number)}
	}
	var update ledger.Update
	others := uint64(len(outline.Rosters) + len(outline.Amendments))
	for index := uint64(0); index+others < outline.Header.Records.Size && t.err == nil; index++ {
		update = append(update, t.revision(place{Slot: number, Index: index}))
		if len(update) == int(update[0].Terms.Version.Revised) {
			outline.Updates, update = append(outline.Updates, update), nil
		}
	}
	return outline
}

// proofs returns a slot's value in a bucket that pruning empties.
func (t *txn) proofs(bucket string, number uint64) []byte {
	raw := t.get(bucket, slotKey(number))
	if raw == nil {
		t.fail(archive.ErrNotKept)
	}
	return raw
}

func (t *txn) work(number uint64) poet.Proof {
	return decode[poet.Proof](t, workBucket, t.proofs(workBucket, number))
}

func (t *txn) entries(number uint64) table { return t.proofs(entriesBucket, number) }

func (t *txn) entry(entries table, index uint64) ledger.Entry {
	return decode[ledger.Entry](t, entriesBucket, entries.item(index))
}

func (t *txn) allEntries(number uint64) (all []ledger.Entry) {
	entries := t.entries(number)
	for index := uint64(0); index < entries.len() && t.err == nil; index++ {
		all = append(all, t.entry(entries, index))
	}
	return slices.Clip(all)
}

func (s *database) RootAt(size uint64) (root tree.Hash, err error) {
	if size > s.View().State.Size() {
		return root, archive.ErrNotKept
	}
	err = s.read(func(t *txn) { root = t.frontier(size).Root() })
	return root, err
}

func (s *database) HeadFor(size uint64, note []byte) (*ledger.Head, error) {
	if size > s.View().State.Size() {
		return nil, archive.ErrNotKept
	}
	tip := ledger.Tip{Note: note}
	err := s.read(func(t *txn) {
		if size > 0 {
			tip.Rosters, tip.Last, tip.Path = t.rosters(size), t.header(size-1), t.prove(size, []uint64{size - 1}, t.node)
			tip.Amendments = t.amendments(size)
		}
	})
	if err != nil {
		return nil, err
	}
	return s.genesis.VerifyTip(tip)
}
