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

// inquire asks a peer about a volume's history, and has read check the finding.
func inquire[T any](ctx context.Context, v *verifier, peer Peer, inquiry chronicle.Inquiry, read func(*T) error) error {
	openings, err := peer.Open(ctx, ledger.Query{Size: v.head.Size, Inquiry: codec.Encode(inquiry)})
	if err != nil {
		return err
	}
	finding, err := codec.Decode[T](openings.Finding)
	if err != nil || len(openings.Slots)+len(openings.Path) > 0 {
		return ledger.RuleEncoding.Errorf("the reply to an inquiry is not the finding asked for")
	}
	v.note(openings)
	return read(&finding)
}

func (v *verifier) checkState(volume ledger.VolumeID, p *chronicle.Proven) error {
	if !p.Path.Shows(v.head.Tip.Last.Volumes, volume.Key(), p.Value()) || p.State.Version == 0 && !bytes.Equal(codec.Encode(p.State), codec.Encode(ledger.VolumeState{})) {
		return ledger.RuleVolumes.Errorf("the volume's state is not the one under the signed head")
	}
	return nil
}

// state returns a volume's state under a tallied head.
func (v *verifier) state(ctx context.Context, volume ledger.VolumeID) (state ledger.VolumeState, err error) {
	if v.head.Size == 0 {
		return state, nil
	}
	err = v.withAny(ctx, func(peer Peer) error {
		return inquire(ctx, v, peer, chronicle.Inquiry{Topic: chronicle.TopicState, Volume: volume}, func(p *chronicle.Proven) error {
			state = p.State
			return v.checkState(volume, p)
		})
	})
	return state, err
}

// summary is account under a tallied head. The head commits to all of it, so a peer has no choice in what it says.
func (v *verifier) summary(ctx context.Context, peer Peer, volume ledger.VolumeID, pins []ledger.Pin, span ledger.Span) (*account, error) {
	a := &account{request: ledger.ClaimRequest{Volume: volume, Size: v.head.Size, Span: span}}
	var err error
	if v.head.Size > 0 {
		err = inquire(ctx, v, peer, chronicle.Inquiry{Topic: chronicle.TopicSummary, Volume: volume, Span: span}, func(s *chronicle.Summary) error {
			return v.readSummary(a, s)
		})
	}
	if err == nil {
		err = a.complete(pins)
	}
	if err != nil {
		return nil, err
	}
	p := plan{}
	if a.span.Len() > 0 {
		// The second says whether the range ends in a stall.
		p.header(a.span.From - 1)
		p.header(a.span.To - 1)
	}
	for _, h := range a.deals {
		h.planTallies(p, v.head.Charter.FirstTallied())
	}
	if err := v.openFrom(ctx, peer, p.bare()); err != nil {
		return nil, err
	}
	return a, v.confirmTallies(a)
}

func (v *verifier) readSummary(a *account, s *chronicle.Summary) error {
	volume, network := a.request.Volume, v.genesis.ID()
	if err := v.checkState(volume, &s.Proven); err != nil {
		return err
	}
	var chain tree.Hash
	for i := range s.Changes {
		chain = s.Changes[i].Link(chain)
	}
	if a.state = s.Proven.State; chain != a.state.Changes {
		return ledger.RuleVolumes.Errorf("the changes shown are not those of the volume's history")
	}
	holdings := s.Holdings()
	if len(holdings) != len(s.Deals) || len(holdings) > ledger.MaxClaimDeals {
		return ledger.RuleClaim.Errorf("the summary shows %d of the volume's %d deals, of which an audit takes %d", len(s.Deals), len(holdings), ledger.MaxClaimDeals)
	}
	for i, holding := range holdings {
		h := &history{id: holding.Deal(network, volume), Holding: holding, keys: s.Deals[i].Keys, valid: map[uint64]bool{}, summed: &summed{}}
		if err := h.readSummary(v.head, &s.Deals[i], a.request.Span); err != nil {
			return err
		}
		a.deals = append(a.deals, h)
	}
	slices.SortFunc(a.deals, func(a, b *history) int { return a.id.Compare(b.id) })
	return a.readChanges(s.Changes)
}

// readChanges checks only what time nodes could misstate to upset the verdict's arithmetic. vouch settles the rest.
func (a *account) readChanges(changes []ledger.Change) error {
	for i, change := range changes {
		if change.Slot > a.state.Admitted || i > 0 && change.Slot <= changes[i-1].Slot {
			return ledger.RuleVolumes.Errorf("the volume's changes are out of order")
		}
		v := version{admitted: change.Slot, number: change.Version, volume: a.request.Volume, pointer: change.Pointer, deals: a.inForce(change.Slot + 1)}
		if len(v.deals) > ledger.MaxVolumeDeals {
			return ledger.RuleLimit.Errorf("version %d of the volume has over %d deals", v.number, ledger.MaxVolumeDeals)
		}
		v.stated = quorum.Quorum{Nodes: int(change.Lineup.Nodes), Needed: int(change.Lineup.Needed)}
		for place, h := range slices.SortedFunc(slices.Values(v.deals), func(a, b *history) int { return a.Provider.Compare(b.Provider) }) {
			if change.Lineup.Behind>>place&1 == 0 {
				v.whole = append(v.whole, h)
			}
		}
		a.versions = append(a.versions, v)
	}
	for _, h := range a.deals {
		if len(changes) == 0 || h.Life.From <= changes[0].Slot || h.Life.From-1 > h.Admitted || h.Admitted > a.state.Admitted || a.state.Admitted >= a.request.Size {
			return ledger.RuleVolumes.Errorf("deal %s lies outside the volume's history", h.id.Short())
		}
	}
	a.findMadeUp()
	return nil
}
