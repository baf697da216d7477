package audit

import (
	"errors"
	"sort"

	"github.com/storna/storna/ledger"
)

// maxHistoryRanges bounds the label ranges of all revisions together, at 24
// bytes each. A small claim of deltas could otherwise expand without limit.
const maxHistoryRanges = 16 << 20

var errTooLong = errors.New("the volume was revised too often in that range for one audit; audit a shorter range")

// A history is one deal as a peer tells it. Whether the ledger agrees is for the openings to show.
type history struct {
	id ledger.DealID
	// Holding lacks its hashes if it comes from a claim, and its Life then starts with the first revision shown.
	ledger.Holding

	// A history comes from a claim's revisions or from a summary. source is whichever of the two is set.
	source    source
	revisions signedRevisions
	summary   *dealSummary

	keys   []ledger.KeyChange
	span   ledger.Span // the audited part of its life
	missed spans       // the slots of span with no answer
	proven spans       // the rest of span
	madeUp uint64      // if it lapsed, the slot that admitted a version with as many deals again, or 0
	weight int         // the greatest of its revisions

	// recorded holds the delegated answers that were opened and await a key.
	recorded []answer
	// valid says, by slot, whether each delegated answer that a key has verified was true.
	valid map[uint64]bool
}

// A source is the evidence that a history was read from.
type source interface {
	// revisionIn returns the revision in force in a slot of the deal's life, or nil if that one has not been shown.
	revisionIn(slot uint64) *ledger.Deal
	// agreesWithTally reports whether the tally of an audited slot's entry is the one that the evidence implies.
	agreesWithTally(slot uint64, entry *ledger.Entry) bool
	// dated returns those of the deal's outages whose times the evidence is sure to give.
	dated(missed spans) spans
}

// revisionIn returns the revision in force in a slot, or nil if there is none or it has not been shown.
func (h *history) revisionIn(slot uint64) *ledger.Deal {
	if !h.Life.Contains(slot) {
		return nil
	}
	return h.source.revisionIn(slot)
}

// keyIn returns the last key admitted before a slot, from the deal's first on.
func (h *history) keyIn(slot uint64) ledger.KeyChange {
	next := sort.Search(len(h.keys), func(i int) bool { return h.keys[i].Slot >= slot })
	return h.keys[next-1]
}

// missedAtEnd returns how many slots in a row the audited span ends without an answer.
func (h *history) missedAtEnd() uint64 {
	if len(h.missed) == 0 {
		return 0
	}
	last := h.missed[len(h.missed)-1]
	if last.To != h.span.To {
		return 0
	}
	return last.Len()
}

func (h *history) checkPin(pin ledger.Pin) error {
	tooOld := h.Revision < pin.Revision
	newestDiffers := h.Revision == pin.Revision && h.CID != pin.CID
	if tooOld || newestDiffers || h.revisions.contradict(pin) {
		return ledger.RuleReceipt.Errorf("deal %s lacks revision %d, which the receipt pins", h.id.Short(), pin.Revision)
	}
	return nil
}

// dealsWhere returns the deals that pass a test, in a new slice.
func dealsWhere(deals []*history, keep func(*history) bool) []*history {
	var kept []*history
	for _, h := range deals {
		if keep(h) {
			kept = append(kept, h)
		}
	}
	return kept
}
