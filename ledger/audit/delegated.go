package audit

import (
	"maps"
	"slices"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
)

// The ledger only records a delegated deal's answers. This file verifies them, with the owner's key or an auditor's.

// unverifiable returns the audited slots whose answers key, which may be nil, cannot verify.
func (h *history) unverifiable(key dpos.Verifier) spans {
	type dealKey struct {
		scheme ledger.SchemeID
		key    string
	}
	// Checking a key is slow, and most revisions keep theirs.
	checked := map[dealKey]bool{}
	var slots spans
	for i, change := range h.keys {
		id := dealKey{change.Scheme, string(change.Key)}
		verifiable, known := checked[id]
		if !known {
			verifiable = schemeOf(change.Scheme).canVerify(key, change.Key)
			checked[id] = verifiable
		}
		reign := ledger.Span{From: change.Slot + 1, To: h.Life.To}
		if i+1 < len(h.keys) {
			reign.To = h.keys[i+1].Slot
		}
		reign = reign.Clip(h.span)
		if !verifiable && reign.Len() > 0 {
			slots = append(slots, reign)
		}
	}
	return slots
}

// unverifiable returns the audited slots in which key, which may be nil, cannot verify some deal's answer.
func (a *account) unverifiable(key dpos.Verifier) spans {
	var all []spans
	for _, h := range a.deals {
		all = append(all, h.unverifiable(key))
	}
	return union(all...)
}

// delegated reports whether any of the deal's audited slots takes a key to verify.
func (h *history) delegated() bool { return len(h.unverifiable(nil)) > 0 }

// delegated reports whether any audited slot takes a key to verify.
func (a *account) delegated() bool { return slices.ContainsFunc(a.deals, (*history).delegated) }

func isAuditorKey(key dpos.Verifier) bool {
	_, isAuditor := key.(dpos.Auditor)
	return isAuditor
}

// keyStart returns the slot from which an auditor's key is in force, or 0 for any other key.
func (a *account) keyStart(key dpos.Verifier) uint64 {
	if !isAuditorKey(key) {
		return 0
	}
	var start uint64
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
	open := v.head.Size
	start := a.keyStart(options.Key)
	if start == 0 || options.To.isSet() {
		return nil
	}
	if start == open {
		return v.tooEarly()
	}
	newest := a.newest()
	if newest == nil || newest.Admitted+1 != open {
		return nil
	}
	next := newest.keyIn(open)
	if schemeOf(next.Scheme).canVerify(options.Key, next.Key) {
		return nil
	}
	// If a sealed slot shows that the key was revoked, useKey names that one.
	if len(a.unverifiable(options.Key).from(start)) > 0 {
		return nil
	}
	return revokedAfter(newest.Admitted)
}

func revokedAfter(slot uint64) error {
	return ledger.RuleKey.Errorf("%w, and verifies nothing after slot %d; pass --to %[2]d to audit up to there",
		ErrRevoked, slot)
}

// useKey makes sure that every answer in the audited span can be verified, so that none passes unchecked.
func (v *verifier) useKey(a *account, key dpos.Verifier) error {
	unverifiable := a.unverifiable(key)
	if len(unverifiable) > 0 {
		return a.wrongKey(key, unverifiable)
	}
	v.key = key
	for _, h := range a.deals {
		h.verifyRecorded(key)
	}
	return nil
}

// wrongKey says why a key leaves some slots unverifiable.
func (a *account) wrongKey(key dpos.Verifier, unverifiable spans) error {
	start := a.keyStart(key)
	last := unverifiable[len(unverifiable)-1].To
	switch {
	case start > 0 && last >= start:
		first := max(unverifiable.from(start)[0].From, start)
		return revokedAfter(first - 1)
	case start > 0:
		return fault.Inputf("the auditor's key verifies only the slots from %d on; the owner can audit the earlier ones",
			start)
	case isAuditorKey(key):
		return ledger.RuleKey.Errorf("the auditor's key verifies none of these slots: " +
			"it was revoked, is not in force yet, or is damaged")
	case last < a.span.To:
		return fault.Inputf("%w; anyone can audit the slots from %d on", ErrNeedsKey, last+1)
	}
	return fault.Inputf("%w; pass --auditor-key", ErrNeedsKey)
}

// verifyRecorded verifies the opened answers that the ledger only recorded, sampled or not.
// A false one is the storage node's failure, and leaves the evidence valid.
func (h *history) verifyRecorded(key dpos.Verifier) {
	if key == nil || len(h.recorded) == 0 {
		return
	}
	statements := make([]dpos.Statement, len(h.recorded))
	for i, a := range h.recorded {
		statements[i] = a.statement.Delegated()
	}
	for i, err := range key.Verify(statements) {
		h.valid[h.recorded[i].slot] = err == nil
	}
	h.recorded = nil
}

func (h *history) falseAnswers() uint64 {
	var count uint64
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
	from := h.span.From // the slot after the last true answer
	sawFalse := false   // since then
	for _, slot := range slices.Sorted(maps.Keys(h.valid)) {
		if !h.valid[slot] {
			sawFalse = true
			continue
		}
		if sawFalse {
			doubted = append(doubted, ledger.Span{From: from, To: slot - 1})
		}
		from = slot + 1
		sawFalse = false
	}
	if sawFalse {
		doubted = append(doubted, ledger.Span{From: from, To: h.span.To})
	}
	return union(h.missed, doubted).complement(h.span)
}
