package store

import (
	"math"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
)

func (s *database) SlotOf(cid ledger.CID) (slot uint64, err error) {
	err = s.read(func(t *txn) {
		if raw := t.get(cidsBucket, cid[:]); raw != nil {
			slot = decode[uint64](t, cidsBucket, raw)
		} else {
			t.fail(archive.ErrNotKept)
		}
	})
	return slot, err
}

func (s *database) Life(deal ledger.DealID, limit int) (life ledger.Span, revisions []ledger.Admission, err error) {
	err = s.read(func(t *txn) {
		newest, value := t.floor(revisionsBucket, deal[:], math.MaxUint64)
		if value == nil {
			t.fail(archive.ErrNotKept)
			return
		}
		for back := range min(newest+1, uint64(max(limit, 1))) {
			at := load[place](t, revisionsBucket, dealKey(deal, newest-back))
			revisions = append(revisions, ledger.Admission{Revision: t.revision(at), Slot: at.Slot, Index: at.Index})
		}
		life = ledger.Span{From: load[place](t, revisionsBucket, dealKey(deal, 0)).Slot + 1, To: max(revisions[0].Slot, revisions[0].Revision.Terms.End)}
	})
	return life, revisions, err
}
