package audit

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sort"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// A claim lists a volume's signed revisions and each deal's outages.
// Lookups take one under every format, and a certificate of a ledger of format 1 holds one.

// How much of the claimed outages is opened, per deal.
const (
	outageSamples = 32 // random missed slots
	datedOutages  = 8  // the longest outages, whose ends are opened for their times
)

// signedRevisions are one deal's revisions in a claim, oldest first.
type signedRevisions []*ledger.Deal

func (r signedRevisions) revisionIn(slot uint64) *ledger.Deal {
	next := sort.Search(len(r), func(i int) bool { return r[i].Admitted >= slot })
	return r[next-1]
}

// agreesWithTally is true, since a claim says nothing of tallies.
func (signedRevisions) agreesWithTally(uint64, *ledger.Entry) bool { return true }

func (signedRevisions) dated(missed spans) spans { return union(missed.longest(datedOutages)) }

func (r signedRevisions) newest() *ledger.Deal { return r[len(r)-1] }

// contradict reports whether the pinned revision is among these, and is not the one that was pinned.
func (r signedRevisions) contradict(pin ledger.Pin) bool {
	for _, deal := range r {
		if deal.Terms.Number == pin.Revision {
			return deal.CID != pin.CID
		}
	}
	return false
}

// lastSlotClaim takes one peer's claim about the last sealed slot.
func (v *verifier) lastSlotClaim(ctx context.Context, peer Peer, id ledger.VolumeID, pins []ledger.Pin) (*account, error) {
	last := max(v.head.Size, 1) - 1
	return v.takeClaim(ctx, peer, id, pins, ledger.Span{From: last, To: last})
}

// takeClaim asks one peer for its claim, and confirms it.
func (v *verifier) takeClaim(
	ctx context.Context, peer Peer, id ledger.VolumeID, pins []ledger.Pin, span ledger.Span,
) (*account, error) {
	request := ledger.ClaimRequest{Volume: id, Size: v.head.Size, Span: span}
	var claim ledger.Claim
	if v.head.Size > 0 {
		var err error
		claim, err = peer.Claim(ctx, request)
		if err != nil {
			return nil, err
		}
	}
	a, err := readClaim(v.genesis, request, claim, pins)
	if err != nil {
		return nil, err
	}
	// A lookup's span has one slot, so there is nothing to draw.
	if err := v.format.confirmClaim(ctx, peer, v.claimPlan(a, tree.Hash{})); err != nil {
		return nil, err
	}
	return a, v.confirm(a)
}

// readClaim makes the checks that need no openings.
func readClaim(g *ledger.Genesis, request ledger.ClaimRequest, claim ledger.Claim, pins []ledger.Pin) (*account, error) {
	if len(claim) > ledger.MaxClaimDeals {
		return nil, ledger.RuleLimit.Errorf("the claim lists over %d deals", ledger.MaxClaimDeals)
	}
	a := &account{request: request, claim: claim}
	budget := maxHistoryRanges
	for _, dealClaim := range claim {
		h, err := readDealClaim(g, dealClaim, request, &budget)
		if err != nil {
			return nil, err
		}
		a.deals = append(a.deals, h)
	}
	return a, a.complete(pins)
}

// readDealClaim returns one deal's history, and takes its label ranges out of budget.
func readDealClaim(g *ledger.Genesis, claim ledger.DealClaim, request ledger.ClaimRequest, budget *int) (*history, error) {
	revisions, err := readRevisions(g, claim, request, budget)
	if err != nil {
		return nil, err
	}
	newest := revisions.newest()
	h := &history{
		id: newest.ID,
		Holding: ledger.Holding{
			Provider: newest.Terms.Provider,
			Opened:   newest.Terms.Opened,
			Life:     ledger.Span{From: revisions[0].Admitted + 1, To: newest.LastSlot()},
			Revision: newest.Terms.Number,
			CID:      newest.CID,
			Admitted: newest.Admitted,
			Version:  newest.Terms.Version,
			Closed:   newest.Terms.Closes(),
		},
		source:    revisions,
		revisions: revisions,
		missed:    claim.Missed,
		valid:     map[uint64]bool{},
	}
	for _, deal := range revisions {
		h.weight = max(h.weight, g.Weight(deal.Terms.Scheme))
		h.keys = append(h.keys, ledger.KeyChange{Slot: deal.Admitted, Scheme: deal.Terms.Scheme, Key: deal.Terms.Key})
	}
	h.span = h.Life.Clip(request.Span)
	if !h.missed.validWithin(h.span) {
		return nil, ledger.RuleClaim.Errorf("the outages claimed for deal %s are out of order or out of range", h.id.Short())
	}
	h.proven = h.missed.complement(h.span)
	return h, nil
}

// readRevisions checks that each of a deal's revisions is signed, and follows the one before.
func readRevisions(g *ledger.Genesis, claim ledger.DealClaim, request ledger.ClaimRequest, budget *int) (signedRevisions, error) {
	if len(claim.Revisions) == 0 {
		return nil, ledger.RuleClaim.Errorf("a deal is claimed with no revision")
	}
	var revisions signedRevisions
	var deal *ledger.Deal
	for i := range claim.Revisions {
		revision, slot := &claim.Revisions[i].Revision, claim.Revisions[i].Slot
		if revision.Terms.Volume != request.Volume || slot >= request.Size {
			return nil, ledger.RuleClaim.Errorf("a revision is of another volume, or of a slot not yet sealed")
		}
		// Joining a chain midway is sound only before the range.
		joinsMidway := i == 0 && revision.Terms.Number > 0 && slot < request.Span.From
		var err error
		if joinsMidway {
			deal, err = g.Resume(revision, slot)
		} else {
			deal, err = g.Revise(deal, revision, slot)
		}
		if err != nil {
			return nil, err
		}
		*budget -= deal.Ranges()
		if *budget < 0 {
			return nil, errTooLong
		}
		revisions = append(revisions, deal)
	}
	return revisions, nil
}

// claimPlan returns what ties a claim to the ledger: each revision's admission,
// each deal's ends and present state, and some of the outages.
func (v *verifier) claimPlan(a *account, random tree.Hash) plan {
	p := plan{}
	stream := digest.NewStream("audit-outages", random[:])
	lastSealed := v.head.Size - 1
	if a.span.Len() > 0 {
		p.header(a.span.From - 1)
	}
	for _, h := range a.deals {
		for _, deal := range h.revisions {
			p.header(deal.Admitted)
		}
		// A revision that the peer kept quiet about shows where the deal is said to end, or else in the newest slot.
		if h.Life.Len() > 0 {
			p.entry(min(h.Life.To, lastSealed), h)
			p.entry(min(h.Life.To+1, lastSealed), h)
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
	return p
}

// confirm makes the checks of a claim that remain once its claimPlan has been opened.
func (v *verifier) confirm(a *account) error {
	if a.span.Len() > 0 {
		// A long plan may have put the two ends into different queries.
		before, last := v.slots[a.span.From-1].header, v.slots[a.span.To].header
		if err := v.genesis.CheckPace(before, last, a.span.Len()); err != nil {
			return err
		}
	}
	for i, h := range a.deals {
		for _, admission := range a.claim[i].Revisions {
			if !v.admitted(&admission) {
				return ledger.RulePath.Errorf("slot %d did not admit revision %d of deal %s",
					admission.Slot, admission.Revision.Terms.Number, h.id.Short())
			}
		}
	}
	return a.readVersions()
}

// admitted reports whether a revision is among the records of its slot, whose header must have been opened.
func (v *verifier) admitted(a *ledger.Admission) bool {
	records := v.slots[a.Slot].header.Records
	return records.Opens([]uint64{a.Index}, []tree.Hash{a.Revision.CID().Leaf()}, a.Path)
}

// readVersions keeps a peer from hiding a deal, and a ledger from admitting part
// of an update. Every version must be whole, from the one in force as the span opens.
func (a *account) readVersions() error {
	bySlot := map[uint64][]*ledger.Deal{}
	for _, h := range a.deals {
		for _, deal := range h.revisions {
			bySlot[deal.Admitted] = append(bySlot[deal.Admitted], deal)
		}
	}
	slots := slices.Sorted(maps.Keys(bySlot))

	// Start with the last update before the span or, if there is none, with version 1.
	due := uint64(1)
	earlier, _ := slices.BinarySearch(slots, a.request.Span.From)
	if earlier > 0 {
		slots = slots[earlier-1:]
		due = bySlot[slots[0]][0].Terms.Version.Number
	}

	a.versions = nil
	for _, slot := range slots {
		next, err := a.readVersion(due, slot, bySlot[slot])
		if err != nil {
			return err
		}
		a.versions = append(a.versions, next)
		a.state.Version = due
		a.state.Admitted = slot
		due++
	}
	a.findMadeUp()
	return nil
}

// readVersion returns the version that the revisions of one slot make.
func (a *account) readVersion(due, slot uint64, revisions []*ledger.Deal) (version, error) {
	terms := &revisions[0].Terms
	stated := terms.Version
	v := version{volume: terms.Volume, admitted: slot, number: due, pointer: terms.Manifest, deals: a.inForce(slot + 1)}
	ofAnotherUpdate := func(d *ledger.Deal) bool {
		return d.Terms.Version != stated || !bytes.Equal(d.Terms.Manifest, terms.Manifest)
	}
	switch {
	case stated.Number != due:
		return v, ledger.RuleClaim.Errorf("the claim shows version %d of the volume where version %d is due",
			stated.Number, due)
	case len(v.deals) > ledger.MaxVolumeDeals:
		return v, ledger.RuleLimit.Errorf("version %d of the volume has over %d deals", due, ledger.MaxVolumeDeals)
	case len(v.deals) != int(stated.InForce):
		return v, ledger.RuleClaim.Errorf("version %d of the volume has %d deals, and the claim shows %d",
			due, stated.InForce, len(v.deals))
	case len(revisions) != int(stated.Revised) || slices.ContainsFunc(revisions, ofAnotherUpdate):
		return v, ledger.RuleUpdate.Errorf("the revisions shown in slot %d are not those of one whole update", slot)
	}

	v.stated, _ = quorum.Read(v.pointer, due)
	if len(terms.Custody.Shares) > 0 {
		v.whole = dealsWhere(v.deals, func(h *history) bool {
			return terms.Custody.Whole(h.revisionIn(slot + 1).Index().Digest())
		})
	} else {
		v.whole = quorum.Whole(v.stated, v.deals, func(h *history) uint64 {
			return h.revisionIn(slot + 1).Terms.Version.Number
		})
	}
	return v, nil
}
