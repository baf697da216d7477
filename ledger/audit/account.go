package audit

import (
	"context"
	"errors"
	"math"
	"slices"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// How much of the claimed outages is opened, per deal.
const (
	outageSamples = 32 // random missed slots
	datedOutages  = 8  // the longest outages, whose ends are opened for their times
)

var errTooLong = errors.New("the volume was revised too often in that range for one audit; audit a shorter range")

// An account is a peer's claim about a volume.
type account struct {
	request ledger.ClaimRequest
	claim   ledger.Claim // empty in a summary
	// state lacks all but its Version and Admitted if it comes from a claim.
	state ledger.VolumeState
	pins  []ledger.Pin
	deals []*history
	life  ledger.Span // from the first slot of any deal to the last
	span  ledger.Span // the audited part of life
	// versions is set once the account is confirmed.
	versions []version
}

// account takes one peer's claim and checks all of it but the proven slots.
func (v *verifier) account(ctx context.Context, peer Peer, volume ledger.VolumeID, pins []ledger.Pin, span ledger.Span, random tree.Hash) (*account, error) {
	request := ledger.ClaimRequest{Volume: volume, Size: v.head.Size, Span: span}
	var claim ledger.Claim
	if v.head.Size > 0 {
		var err error
		if claim, err = peer.Claim(ctx, request); err != nil {
			return nil, err
		}
	}
	a, err := readClaim(v.genesis, request, claim, pins)
	if err != nil {
		return nil, err
	}
	return a, v.confirm(a, random, func(p plan) error {
		// Only a lookup takes a claim under a tallied head, and it rests on the time nodes as a quick audit does.
		if v.head.Tallied() {
			p = p.bare()
		}
		return v.openFrom(ctx, peer, p)
	})
}

// readClaim makes the checks that need no openings.
func readClaim(g *ledger.Genesis, request ledger.ClaimRequest, claim ledger.Claim, pins []ledger.Pin) (*account, error) {
	if len(claim) > ledger.MaxClaimDeals {
		return nil, ledger.RuleLimit.Errorf("the claim lists over %d deals", ledger.MaxClaimDeals)
	}
	a := &account{request: request, claim: claim}
	budget := maxHistoryRanges
	for _, dealClaim := range claim {
		h, err := newHistory(g, dealClaim, request, &budget)
		if err != nil {
			return nil, err
		}
		a.deals = append(a.deals, h)
	}
	return a, a.complete(pins)
}

// complete works out the account's spans from its deals, and holds those to the pins.
func (a *account) complete(pins []ledger.Pin) error {
	if len(pins) > ledger.MaxClaimDeals {
		return ledger.RuleLimit.Errorf("the receipt lists over %d deals", ledger.MaxClaimDeals)
	}
	a.pins, a.life, a.span = pins, ledger.Span{From: math.MaxUint64}, ledger.Span{From: 1}
	for i, h := range a.deals {
		if i > 0 && a.deals[i-1].id.Compare(h.id) >= 0 {
			return ledger.RuleClaim.Errorf("the claim repeats a deal, or is out of order")
		}
		a.life = ledger.Span{From: min(a.life.From, h.Life.From), To: max(a.life.To, h.Life.To)}
	}
	if stored := a.stored(); len(stored) > 0 {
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

// startOf returns the first slot of the last unbroken run of storage that began by a receipt's head, and by each deal that it pins, or 0.
func (a *account) startOf(receipt *ledger.Receipt) (start uint64) {
	slot := receipt.Head.Size
	for _, h := range a.deals {
		if slices.ContainsFunc(receipt.Deals, func(pin ledger.Pin) bool { return pin.Deal == h.id }) {
			slot = min(slot, h.Life.From)
		}
	}
	for _, run := range a.stored() {
		if run.From <= slot {
			start = run.From
		}
	}
	return start
}

// inForce returns the deals that have an entry in a slot.
func (a *account) inForce(slot uint64) (deals []*history) {
	for _, h := range a.deals {
		if h.Life.Contains(slot) {
			deals = append(deals, h)
		}
	}
	return deals
}

// newest returns a deal that the newest version revised, or nil.
func (a *account) newest() *history {
	if at := slices.IndexFunc(a.deals, func(h *history) bool { return h.Admitted == a.state.Admitted }); at >= 0 {
		return a.deals[at]
	}
	return nil
}

// confirm opens what ties an account to the ledger: each revision's admission,
// each deal's ends and present state, and some of the outages.
func (v *verifier) confirm(a *account, random tree.Hash, open func(plan) error) error {
	p, stream := plan{}, digest.NewStream("audit-outages", random[:])
	if a.span.Len() > 0 {
		p.header(a.span.From - 1)
	}
	for _, h := range a.deals {
		for _, deal := range h.revisions {
			p.header(deal.Admitted)
		}
		// A revision that the peer kept quiet about shows where the deal is said to end, or else in the newest slot.
		if h.Life.Len() > 0 {
			p.entry(min(h.Life.To, v.head.Size-1), h)
			p.entry(min(h.Life.To+1, v.head.Size-1), h)
		}
		if h.span.Len() == 0 {
			continue
		}
		p.entry(h.span.From, h)
		p.entry(h.span.To, h)
		for _, position := range stream.Distinct(outageSamples, h.missed.count()) {
			p.entry(h.missed.nth(position), h)
		}
		for _, outage := range h.missed.longest(datedOutages) {
			p.header(outage.From - 1)
			p.entry(outage.From, h)
			p.entry(outage.To, h)
		}
	}
	if err := open(p); err != nil {
		return err
	}
	if a.span.Len() > 0 {
		// A long plan may have put the two ends into different queries.
		if err := v.genesis.CheckPace(v.slots[a.span.From-1].header, v.slots[a.span.To].header, a.span.Len()); err != nil {
			return err
		}
	}
	for i, h := range a.deals {
		for _, admission := range a.claim[i].Revisions {
			if !v.admitted(&admission) {
				return ledger.RulePath.Errorf("slot %d did not admit revision %d of deal %s", admission.Slot, admission.Revision.Terms.Number, h.id.Short())
			}
		}
	}
	return a.readVersions()
}

// admitted reports whether a revision is among the records of its slot, whose header must have been opened.
func (v *verifier) admitted(a *ledger.Admission) bool {
	return v.slots[a.Slot].header.Records.Opens([]uint64{a.Index}, []tree.Hash{a.Revision.CID().Leaf()}, a.Path)
}
