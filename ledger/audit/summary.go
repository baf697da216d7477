package audit

import (
	"bytes"
	"context"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	"github.com/storna/storna/proofs/tree"
)

// A summary lists a volume's state, its changes, and the turns of each deal's tally.
// A head of format 2 commits to all of it, so a peer has no choice in what it says.

// inquire asks a peer about a volume's history. It returns the finding, which the caller must check.
func inquire[T any](ctx context.Context, v *verifier, peer Peer, inquiry chronicle.Inquiry) (finding T, err error) {
	openings, err := peer.Open(ctx, ledger.Query{Size: v.head.Size, Inquiry: codec.Encode(inquiry)})
	if err != nil {
		return finding, err
	}
	finding, err = codec.Decode[T](openings.Finding)
	if err != nil || len(openings.Slots) > 0 || len(openings.Path) > 0 {
		return finding, ledger.RuleEncoding.Errorf("the reply to an inquiry is not the finding asked for")
	}
	v.record(openings)
	return finding, nil
}

// state returns the volume's state that the head commits to.
func (v *verifier) state(ctx context.Context, id ledger.VolumeID) (ledger.VolumeState, error) {
	if v.head.Size == 0 {
		return ledger.VolumeState{}, nil
	}
	inquiry := chronicle.Inquiry{Topic: chronicle.TopicState, Volume: id}
	return fromAny(ctx, v, func(peer Peer) (ledger.VolumeState, error) {
		proven, err := inquire[chronicle.Proven](ctx, v, peer, inquiry)
		if err != nil {
			return ledger.VolumeState{}, err
		}
		return proven.State, v.checkState(id, &proven)
	})
}

func (v *verifier) checkState(id ledger.VolumeID, p *chronicle.Proven) error {
	underHead := p.Path.Shows(v.head.Tip.Last.Volumes, id.Key(), p.Value())
	// The path shows only the absence of a volume with no version, so its state must be empty.
	madeUp := p.State.Version == 0 && !bytes.Equal(codec.Encode(p.State), codec.Encode(ledger.VolumeState{}))
	if !underHead || madeUp {
		return ledger.RuleVolumes.Errorf("the volume's state is not the one under the signed head")
	}
	return nil
}

// summaryFromAny is the accountReader of format 2.
func (v *verifier) summaryFromAny(
	ctx context.Context, id ledger.VolumeID, pins []ledger.Pin, span ledger.Span,
) (*account, error) {
	return fromAny(ctx, v, func(peer Peer) (*account, error) { return v.summary(ctx, peer, id, pins, span) })
}

// summary asks one peer for its summary, and confirms it.
func (v *verifier) summary(
	ctx context.Context, peer Peer, id ledger.VolumeID, pins []ledger.Pin, span ledger.Span,
) (*account, error) {
	a := &account{request: ledger.ClaimRequest{Volume: id, Size: v.head.Size, Span: span}}
	if v.head.Size > 0 {
		inquiry := chronicle.Inquiry{Topic: chronicle.TopicSummary, Volume: id, Span: span}
		summary, err := inquire[chronicle.Summary](ctx, v, peer, inquiry)
		if err != nil {
			return nil, err
		}
		if err := v.readSummary(a, &summary); err != nil {
			return nil, err
		}
	}
	if err := a.complete(pins); err != nil {
		return nil, err
	}
	if err := v.openFrom(ctx, peer, summaryPlan(a)); err != nil {
		return nil, err
	}
	return a, v.confirmTallies(a)
}

// summaryPlan returns what ties a summary to the ledger.
func summaryPlan(a *account) plan {
	p := plan{}
	if a.span.Len() > 0 {
		p.header(a.span.From - 1)
		// This one says whether the range ends in a stall.
		p.header(a.span.To - 1)
	}
	for _, h := range a.deals {
		h.planTallies(p)
	}
	p.trustProofs()
	return p
}

// readSummary fills an account in, with the checks that need no openings.
func (v *verifier) readSummary(a *account, s *chronicle.Summary) error {
	id, network := a.request.Volume, v.genesis.ID()
	if err := v.checkState(id, &s.Proven); err != nil {
		return err
	}
	a.state = s.Proven.State

	var chain tree.Hash
	for i := range s.Changes {
		chain = s.Changes[i].Link(chain)
	}
	if chain != a.state.Changes {
		return ledger.RuleVolumes.Errorf("the changes shown are not those of the volume's history")
	}

	holdings := s.Holdings()
	if len(holdings) != len(s.Deals) || len(holdings) > ledger.MaxClaimDeals {
		return ledger.RuleClaim.Errorf("the summary shows %d of the volume's %d deals, of which an audit takes %d",
			len(s.Deals), len(holdings), ledger.MaxClaimDeals)
	}
	for i, holding := range holdings {
		h := &history{id: holding.Deal(network, id), Holding: holding, valid: map[uint64]bool{}}
		if err := h.readKeys(v.genesis, s.Deals[i].Keys); err != nil {
			return err
		}
		if err := h.readTallies(&s.Deals[i], a.request.Span, v.head.Charter.FirstTallied()); err != nil {
			return err
		}
		a.deals = append(a.deals, h)
	}
	slices.SortFunc(a.deals, func(a, b *history) int { return a.id.Compare(b.id) })
	return a.readChanges(s.Changes)
}

// readKeys holds a deal's keys to the hash in its holding.
func (h *history) readKeys(g *ledger.Genesis, keys []ledger.KeyChange) error {
	var chain tree.Hash
	for i, key := range keys {
		if i > 0 && key.Slot <= keys[i-1].Slot {
			return ledger.RuleVolumes.Errorf("the keys of deal %s are out of order", h.id.Short())
		}
		chain = key.Link(chain)
		h.weight = max(h.weight, g.Weight(key.Scheme))
	}
	keyedFromStart := len(keys) > 0 && keys[0].Slot < h.Life.From
	if chain != h.Keys || !keyedFromStart {
		return ledger.RuleVolumes.Errorf("the keys shown are not those of deal %s", h.id.Short())
	}
	h.keys = keys
	return nil
}

// readChanges sets the account's versions. It checks only what time nodes could
// misstate to upset the verdict's arithmetic. vouch settles the rest.
func (a *account) readChanges(changes []ledger.Change) error {
	for i, change := range changes {
		ascends := i == 0 || change.Slot > changes[i-1].Slot
		if !ascends || change.Slot > a.state.Admitted {
			return ledger.RuleVolumes.Errorf("the volume's changes are out of order")
		}
		v, err := a.readChange(change)
		if err != nil {
			return err
		}
		a.versions = append(a.versions, v)
	}
	for _, h := range a.deals {
		if !a.withinHistory(h) {
			return ledger.RuleVolumes.Errorf("deal %s lies outside the volume's history", h.id.Short())
		}
	}
	a.findMadeUp()
	return nil
}

func (a *account) readChange(change ledger.Change) (version, error) {
	v := version{
		volume:   a.request.Volume,
		admitted: change.Slot,
		number:   change.Version,
		stated:   quorum.Quorum{Nodes: int(change.Lineup.Nodes), Needed: int(change.Lineup.Needed)},
		pointer:  change.Pointer,
		deals:    a.inForce(change.Slot + 1),
	}
	if len(v.deals) > ledger.MaxVolumeDeals {
		return v, ledger.RuleLimit.Errorf("version %d of the volume has over %d deals", v.number, ledger.MaxVolumeDeals)
	}
	// A lineup has one bit for each deal, in the order of their nodes.
	byNode := slices.Clone(v.deals)
	slices.SortFunc(byNode, func(a, b *history) int { return a.Provider.Compare(b.Provider) })
	for place, h := range byNode {
		behind := change.Lineup.Behind>>place&1 == 1
		if !behind {
			v.whole = append(v.whole, h)
		}
	}
	return v, nil
}

// withinHistory reports whether a deal's revisions lie between the volume's first version and its newest,
// and that one in a sealed slot.
func (a *account) withinHistory(h *history) bool {
	if len(a.versions) == 0 || h.Life.From <= a.versions[0].admitted {
		return false
	}
	opened := h.Life.From - 1
	return opened <= h.Admitted && h.Admitted <= a.state.Admitted && a.state.Admitted < a.request.Size
}
