package audit

import (
	"errors"
	"maps"
	"slices"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
)

var (
	// ErrNeedsKey reports a delegated volume, audited without a key that verifies it.
	ErrNeedsKey = errors.New("the volume is delegated: its answers are recorded, not proven, and only its owner or an auditor's key can verify them")
	// ErrRevoked reports an auditor's key that the owner has replaced.
	ErrRevoked = errors.New("the auditor's key was revoked")
)

// blind returns the audited slots whose answers key, which may be nil, cannot verify.
func (h *history) blind(key dpos.Verifier) (slots spans) {
	checked := map[string]bool{}
	for i, change := range h.keys {
		if change.Scheme != ledger.SchemeDelegated {
			continue
		}
		public, span := change.Key, ledger.Span{From: change.Slot + 1, To: h.Life.To}
		if _, seen := checked[string(public)]; !seen {
			checked[string(public)] = key != nil && key.Checks(public)
		}
		if i+1 < len(h.keys) {
			span.To = h.keys[i+1].Slot
		}
		if span = span.Clip(h.span); span.Len() > 0 && !checked[string(public)] {
			slots = append(slots, span)
		}
	}
	return slots
}

// keyStart returns the slot from which an auditor's key is in force, or 0 for any other key.
func (a *account) keyStart(key dpos.Verifier) (start uint64) {
	if _, isAuditor := key.(dpos.Auditor); !isAuditor {
		return 0
	}
	for _, h := range a.deals {
		for _, change := range h.keys {
			if key.Checks(change.Key) && (start == 0 || change.Slot+1 < start) {
				start = change.Slot + 1
			}
		}
	}
	return start
}

// checkKeyInForce covers the slot in which a new key is admitted, when no sealed slot shows the change yet.
func (v *verifier) checkKeyInForce(a *account, options Options) error {
	start, newest := a.keyStart(options.Key), a.newest()
	switch {
	case start == 0 || options.To != (Bound{}):
		return nil
	case start == v.head.Size:
		return &TooEarlyError{Due: v.head.Time.Add(v.genesis.Period())}
	case newest == nil || newest.Admitted+1 != v.head.Size:
		return nil
	}
	if key := newest.keyIn(v.head.Size); key.Scheme == ledger.SchemeDelegated && !options.Key.Checks(key.Key) && len(a.blind(options.Key).from(start)) == 0 {
		return revokedAfter(newest.Admitted)
	}
	return nil
}

func revokedAfter(slot uint64) error {
	return ledger.RuleKey.Errorf("%w, and verifies nothing after slot %d; pass --to %[2]d to audit up to there", ErrRevoked, slot)
}

func (a *account) blind(key dpos.Verifier) spans {
	var all []spans
	for _, h := range a.deals {
		all = append(all, h.blind(key))
	}
	return union(all...)
}

// useKey makes sure that every answer in the audited span can be verified, so that none passes unchecked.
func (v *verifier) useKey(a *account, key dpos.Verifier) error {
	blind, start := a.blind(key), a.keyStart(key)
	if len(blind) == 0 {
		v.key = key
		for _, h := range a.deals {
			h.refute(key)
		}
		return nil
	}
	last := blind[len(blind)-1]
	_, isAuditor := key.(dpos.Auditor)
	switch {
	case start > 0 && last.To >= start:
		return revokedAfter(max(blind.from(start)[0].From, start) - 1)
	case start > 0:
		return fault.Inputf("the auditor's key verifies only the slots from %d on; the owner can audit the earlier ones", start)
	case isAuditor:
		return ledger.RuleKey.Errorf("the auditor's key verifies none of these slots: it was revoked, is not in force yet, or is damaged")
	case last.To < a.span.To:
		return fault.Inputf("%w; anyone can audit the slots from %d on", ErrNeedsKey, last.To+1)
	}
	return fault.Inputf("%w; pass --auditor-key", ErrNeedsKey)
}

// from returns the spans that reach slot, or lie after it.
func (s spans) from(slot uint64) spans {
	for len(s) > 0 && s[0].To < slot {
		s = s[1:]
	}
	return s
}

// refute verifies the opened answers that the ledger only recorded, sampled or not.
// A false one is the storage node's failure, and leaves the evidence valid.
func (h *history) refute(key dpos.Verifier) {
	if key == nil || len(h.recorded) == 0 {
		return
	}
	statements := make([]dpos.Statement, len(h.recorded))
	for i, entry := range h.recorded {
		statements[i] = entry.statement.Delegated()
	}
	for i, err := range key.Verify(statements) {
		h.valid[h.recorded[i].slot] = err == nil
	}
	h.recorded = nil
}

func (h *history) falseAnswers() (count uint64) {
	for _, valid := range h.valid {
		if !valid {
			count++
		}
	}
	return count
}

// trusted returns the proven slots but those around each false answer, as far as the nearest true ones.
func (h *history) trusted() spans {
	var doubted spans
	from, refuted := h.span.From, false
	for _, slot := range slices.Sorted(maps.Keys(h.valid)) {
		if !h.valid[slot] {
			refuted = true
			continue
		}
		if refuted {
			doubted = append(doubted, ledger.Span{From: from, To: slot - 1})
		}
		from, refuted = slot+1, false
	}
	if refuted {
		doubted = append(doubted, ledger.Span{From: from, To: h.span.To})
	}
	return union(h.missed, doubted).complement(h.span)
}
