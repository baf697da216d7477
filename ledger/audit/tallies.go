package audit

import (
	"sort"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	"github.com/storna/storna/ledger/internal/trie"
	"github.com/storna/storna/proofs/tree"
)

// A dealSummary is the source of a history that comes from a summary.
type dealSummary struct {
	// window is the audited span, widened to slots for which the ledger commits to the deal's tally.
	window       ledger.Span
	firstTallied uint64         // the ledger's first slot of format 2
	turns        []ledger.Turn  // the slots in which the deal began or ceased to miss
	tallies      []ledger.Tally // in the window's first slot, and after each turn
	past         trie.Path      // to the last tally, if the window ends before the upgrade
	// shown holds the revisions in force in the slots about to be opened: see trail.go.
	shown []shownRevision
}

func (s *dealSummary) revisionIn(slot uint64) *ledger.Deal {
	at := sort.Search(len(s.shown), func(i int) bool { return s.shown[i].reign.To >= slot })
	if at == len(s.shown) || !s.shown[at].reign.Contains(slot) {
		return nil
	}
	return s.shown[at].deal
}

func (s *dealSummary) agreesWithTally(slot uint64, entry *ledger.Entry) bool {
	return slot < s.firstTallied || entry.Tally == s.tallyIn(slot)
}

// dated returns every outage, since each turn has its time.
func (*dealSummary) dated(missed spans) spans { return missed }

// tallyIn returns the hash that the summary gives the deal's entry in a slot of its window.
func (s *dealSummary) tallyIn(slot uint64) tree.Hash {
	turnsSoFar := sort.Search(len(s.turns), func(i int) bool { return s.turns[i].Slot > slot })
	return s.tallies[turnsSoFar].Hash
}

func (s *dealSummary) endsBeforeUpgrade() bool { return s.window.To < s.firstTallied }

// readTallies works out from a deal's turns which of the slots asked for it missed.
func (h *history) readTallies(shown *chronicle.DealSummary, asked ledger.Span, firstTallied uint64) error {
	h.span = h.Life.Clip(asked)
	s := &dealSummary{
		window:       chronicle.Window(h.Life, h.span, firstTallied),
		firstTallied: firstTallied,
		turns:        shown.Turns,
		past:         shown.Past,
	}
	h.summary = s
	h.source = s

	audited := h.span.Len() > 0
	hasTallies := shown.Start != ledger.Tally{} || len(shown.Turns) > 0
	hasPast := len(shown.Past.Siblings) > 0 || len(shown.Past.Other) > 0
	needsPast := audited && s.endsBeforeUpgrade()
	if (hasTallies && !audited) || (hasPast && !needsPast) {
		return ledger.RuleEncoding.Errorf("the summary of deal %s holds what was not asked for", h.id.Short())
	}
	if !audited {
		return nil
	}
	if s.window.From < h.Life.From && shown.Start != ledger.FirstTally(h.id) {
		return ledger.RuleTally.Errorf("deal %s does not start with a clean tally", h.id.Short())
	}

	var missed spans
	tally, since := shown.Start, s.window.From
	s.tallies = append(s.tallies, tally)
	for _, turn := range shown.Turns {
		if turn.Slot <= since || turn.Slot > s.window.To {
			return ledger.RuleClaim.Errorf("the outages claimed for deal %s are out of order or out of range", h.id.Short())
		}
		if tally.Missed {
			missed = append(missed, ledger.Span{From: since, To: turn.Slot - 1})
		}
		tally = tally.After(turn)
		since = turn.Slot
		s.tallies = append(s.tallies, tally)
	}
	if tally.Missed {
		missed = append(missed, ledger.Span{From: since, To: s.window.To})
	}
	h.missed = missed.clip(h.span)
	h.proven = h.missed.complement(h.span)
	return nil
}

// planTallies adds what commits to the ends of the deal's window.
func (h *history) planTallies(p plan) {
	if h.span.Len() == 0 {
		return
	}
	s := h.summary
	if h.Life.Contains(s.window.From) {
		p.entry(s.window.From, h)
	}
	if s.endsBeforeUpgrade() {
		p.header(h.span.To)
		p.header(s.firstTallied)
	} else {
		p.entry(s.window.To, h)
	}
}

// confirmTallies checks the windows that end before the upgrade. It then dates slots by the turns.
func (v *verifier) confirmTallies(a *account) error {
	for _, h := range a.deals {
		s := h.summary
		if h.span.Len() == 0 || !s.endsBeforeUpgrade() {
			continue
		}
		// The upgrade summed up only the deals that had missed a slot.
		var last tree.Hash
		if len(s.turns) > 0 {
			last = s.tallyIn(s.window.To)
		}
		if !s.past.Shows(v.slots[s.firstTallied].header.Past, tree.Hash(h.id), last) {
			return ledger.RuleTally.Errorf("the outages claimed for deal %s are not those that the upgrade summed up",
				h.id.Short())
		}
	}
	for _, h := range a.deals {
		for _, turn := range h.summary.turns {
			if err := v.date(turn.Slot-1, turn.TimeMS); err != nil {
				return err
			}
		}
	}
	return nil
}
