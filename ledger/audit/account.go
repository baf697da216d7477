package audit

import (
	"math"
	"slices"

	"github.com/storna/storna/ledger"
)

// An account is what a peer says of a volume: the history of each deal, and the versions.
// It comes from a summary or from a claim. It is confirmed once openings have tied it to the ledger.
type account struct {
	request ledger.ClaimRequest
	claim   ledger.Claim // empty if it comes from a summary
	// state lacks all but its Version and Admitted if it comes from a claim.
	state ledger.VolumeState
	pins  []ledger.Pin
	deals []*history  // in order of their IDs
	life  ledger.Span // from the first slot of any deal to the last
	span  ledger.Span // the audited part of life
	// versions is set once the account is confirmed.
	versions []version
}

// complete works out the account's spans from its deals, and holds those to the pins.
func (a *account) complete(pins []ledger.Pin) error {
	if len(pins) > ledger.MaxClaimDeals {
		return ledger.RuleLimit.Errorf("the receipt lists over %d deals", ledger.MaxClaimDeals)
	}
	a.pins = pins

	a.life = ledger.Span{From: math.MaxUint64}
	for i, h := range a.deals {
		if i > 0 && a.deals[i-1].id.Compare(h.id) >= 0 {
			return ledger.RuleClaim.Errorf("the claim repeats a deal, or is out of order")
		}
		a.life.From = min(a.life.From, h.Life.From)
		a.life.To = max(a.life.To, h.Life.To)
	}

	a.span = noSlots
	stored := a.stored()
	if len(stored) > 0 {
		a.span = ledger.Span{From: stored[0].From, To: stored[len(stored)-1].To}
	}

	for _, pin := range pins {
		at := slices.IndexFunc(a.deals, func(h *history) bool { return h.id == pin.Deal })
		if at < 0 {
			return ledger.RuleReceipt.Errorf("deal %s, which the receipt names, is missing", pin.Deal.Short())
		}
		if err := a.deals[at].checkPin(pin); err != nil {
			return err
		}
	}
	return nil
}

// stored returns the audited slots in which the volume had any deal.
func (a *account) stored() spans {
	var all spans
	for _, h := range a.deals {
		if h.span.Len() > 0 {
			all = append(all, h.span)
		}
	}
	return union(all)
}

// startOf returns the first slot of the last unbroken run of storage that began
// by a receipt's head, and by each deal that it pins. It returns 0 if there is none.
func (a *account) startOf(receipt *ledger.Receipt) uint64 {
	latest := receipt.Head.Size
	for _, h := range a.deals {
		pinned := slices.ContainsFunc(receipt.Deals, func(pin ledger.Pin) bool { return pin.Deal == h.id })
		if pinned {
			latest = min(latest, h.Life.From)
		}
	}
	var start uint64
	for _, run := range a.stored() {
		if run.From <= latest {
			start = run.From
		}
	}
	return start
}

// inForce returns the deals that have an entry in a slot.
func (a *account) inForce(slot uint64) []*history {
	return dealsWhere(a.deals, func(h *history) bool { return h.Life.Contains(slot) })
}

// newest returns a deal that the newest version revised, or nil.
func (a *account) newest() *history {
	for _, h := range a.deals {
		if h.Admitted == a.state.Admitted {
			return h
		}
	}
	return nil
}

// replacements counts the deals that opened in the audited span, while the volume had others that went on.
func (a *account) replacements() int {
	count := 0
	for _, h := range a.deals {
		first := h.Life.From
		goesOn := func(other *history) bool { return other.Life.From < first && other.Life.To >= first }
		if first > a.span.From && first <= a.span.To && slices.ContainsFunc(a.deals, goesOn) {
			count++
		}
	}
	return count
}
