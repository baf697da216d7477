package audit

import (
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
)

const (
	witnessWait = 10 * time.Second
	// witnessesAtOnce bounds the claims held in memory.
	witnessesAtOnce = 4
)

// witnessWaitAfter returns how long each other peer gets to dispute a claim that has just come, and was asked for at a time.
func witnessWaitAfter(began time.Time) time.Duration { return witnessWait + 4*time.Since(began) }

// A trailing peer's own head is shorter than the one audited.
type trailing struct {
	Peer
	size uint64
}

// undisputed returns the account of the peer whose turn it is, unless another peer can refute it.
//
// Where two claims differ one of them is false, and that slot shows which. So one honest peer is
// enough for the true claim to stand before any sample is drawn, and no claim gets a second draw.
func (v *verifier) undisputed(ctx context.Context, peer Peer, account func() (*account, error)) (*account, error) {
	began := time.Now()
	a, err := account()
	if err != nil || v.head.Size == 0 {
		return a, err
	}
	wait, others := witnessWaitAfter(began), v.peers[1:]
	disputes := make([]dispute, len(others))
	parallel.Each(len(others), witnessesAtOnce, func(i int) {
		asking, cancel := context.WithTimeout(ctx, wait)
		defer cancel()
		disputes[i] = v.disputeBy(asking, others[i], a)
	})
	p := plan{}
	for _, d := range disputes {
		if d.omitted != nil {
			p.header(d.omitted.Slot)
		} else if d.deal != nil {
			p.entry(d.slot, d.deal)
		}
	}
	if err := v.openFrom(ctx, peer, p); err != nil {
		return nil, err
	}
	for _, d := range disputes {
		if d.omitted != nil && v.admitted(d.omitted) {
			return nil, ledger.RuleClaim.Errorf("the claim leaves out a revision that slot %d admitted", d.omitted.Slot)
		}
	}
	return a, nil
}

// A dispute is the first point on which a peer contradicts an account, if any: a revision that the account lacks, or a deal's slot.
type dispute struct {
	omitted *ledger.Admission
	deal    *history
	slot    uint64
}

// disputeBy takes a peer's claim only as a hint, and so does not verify it.
func (v *verifier) disputeBy(ctx context.Context, peer Peer, a *account) dispute {
	request := a.request
	if behind, ok := peer.(trailing); ok {
		request.Size, request.Span.To = behind.size, min(request.Span.To, max(behind.size, 1)-1)
	}
	claim, err := peer.Claim(ctx, request)
	if err != nil {
		return dispute{}
	}
	network := v.genesis.ID()
	for _, rival := range claim {
		if len(rival.Revisions) == 0 {
			break
		}
		newest := rival.Revisions[len(rival.Revisions)-1]
		terms := &newest.Revision.Terms
		if terms.Volume != request.Volume || newest.Slot >= v.head.Size {
			break
		}
		at, found := slices.BinarySearchFunc(a.deals, terms.Deal(network), func(h *history, id ledger.DealID) int { return h.id.Compare(id) })
		if !found || terms.Number > a.deals[at].Revision {
			return dispute{omitted: &newest}
		}
		h := a.deals[at]
		if shared := h.span.Clip(request.Span); spans(rival.Missed).validWithin(shared) {
			if slot, differ := h.missed.clip(shared).firstDifference(rival.Missed); differ {
				return dispute{deal: h, slot: slot}
			}
		}
	}
	return dispute{}
}
