package storagenode

import (
	"context"
	"errors"
	"slices"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// maxPromise is the furthest ahead, in slots, that a signed revision may be admitted.
func (n *Node) maxPromise() uint64 { return max(n.genesis.Slots(units.Day), 1000) }

// sign promises to keep and prove a revision's chunks. The node signs only
// what it could prove right now, and holds it durably before it answers.
func (n *Node) sign(ctx context.Context, from ledger.Identity, request p2p.SignRequest) (ledger.Signature, error) {
	terms := &request.Terms
	shelves := p2p.ShelvesOf(terms)
	if err := n.admit(ctx, from, p2p.Access{Grant: request.Grant, Shelf: shelves[0]}); err != nil {
		return ledger.Signature{}, err
	}
	catchUp, cancel := context.WithTimeout(ctx, maxCatchUp)
	defer cancel()
	if _, err := n.awaitSize(catchUp, request.Size); err != nil {
		return ledger.Signature{}, errCatchingUp
	}
	used := make([]*shelf, len(shelves))
	for i := range shelves {
		used[i] = n.useShelf(shelves[i].ID())
		defer used[i].use.RUnlock()
	}
	state := n.state()
	previous := state.Deal(terms.Deal(n.genesis.ID()))
	if err := n.checkPolicy(state, previous, terms); err != nil {
		return ledger.Signature{}, err
	}
	if err := n.checkSafe(catchUp, state, &request); err != nil {
		return ledger.Signature{}, err
	}
	revision := ledger.Revision{Terms: *terms, OwnerSignature: request.OwnerSignature}
	revision.SignAsProvider(n.genesis.ID(), n.config.Key)
	deal, err := n.genesis.Revise(previous, &revision, state.Size())
	if err != nil {
		return ledger.Signature{}, err
	}
	isNew := previous == nil
	if isNew {
		if err := n.room.check(state, deal, false); err != nil {
			return ledger.Signature{}, err
		}
	}
	// Segments go first: once they are known to be on the disk, they say which chunks must be.
	for i, owner := range slices.Backward(shelves) {
		added, err := n.added(previous, deal, used[i].id)
		if err != nil {
			return ledger.Signature{}, err
		}
		if err := n.checkHeld(used[i], owner, added); err != nil {
			return ledger.Signature{}, err
		}
		if err := n.holdFor(used[i], owner, added, terms.AdmitBy, terms); err != nil {
			return ledger.Signature{}, err
		}
	}
	// Others may have taken the room while the chunks were checked.
	if isNew {
		if err := n.room.check(n.state(), deal, true); err != nil {
			return ledger.Signature{}, err
		}
	}
	return revision.ProviderSignature, nil
}

// added returns what a deal needs on a shelf that its previous revision, if any, did not.
func (n *Node) added(previous, deal *ledger.Deal, id tree.Hash) (ledger.Labels, error) {
	labels, err := n.catalog.needs(deal, id)
	if errors.Is(err, p2p.Full) {
		return nil, err
	}
	if err != nil {
		return nil, p2p.NotFound.Errorf("the node lacks a segment of the deal; `stornad repair` restores it")
	}
	if previous == nil || !usesShelf(&previous.Terms, id) {
		return labels, nil
	}
	before, _ := n.catalog.needs(previous, id) // if that is lost, everything is checked
	return labels.Minus(before), nil
}

// checkPolicy refuses terms that are out of date, or that the operator's settings rule out.
func (n *Node) checkPolicy(state *ledger.State, previous *ledger.Deal, terms *ledger.Terms) error {
	latestEnd := state.Size() + 1 + n.genesis.Slots(n.config.MaxTerm)
	endsLater := previous == nil || terms.End > previous.Terms.End
	switch {
	case terms.Provider != n.id || terms.Closes():
		return p2p.Invalid.Errorf("these terms are not for this node to sign")
	case terms.Version.Number != state.Version(terms.Volume)+1:
		return p2p.Conflict.Errorf("the volume has changed since these terms were drawn up")
	case previous == nil && n.config.Leaving:
		return errLeaving
	case terms.AdmitBy > state.Size()+n.maxPromise():
		return p2p.Denied.Errorf("the node waits at most %d slots for a revision to be admitted", n.maxPromise())
	case endsLater && terms.End > latestEnd:
		return p2p.Denied.Errorf("the node's longest term is %s from now", units.Duration(n.config.MaxTerm))
	}
	return nil
}

// checkHeld checks that a shelf has its powers and all the added chunks.
func (n *Node) checkHeld(s *shelf, owner p2p.Shelf, added ledger.Labels) error {
	if hasPowers(owner) && !n.powers.renew(owner.Key) {
		return p2p.NotFound.Errorf("the node lacks the powers of the deal's key")
	}
	// Going part by part stops at the first gap, however many labels the terms invent.
	for part := range added.Split(p2p.MaxChecked) {
		missing, err := n.chunks.Missing(s.id, part, false)
		if err != nil {
			return n.wrote(err)
		}
		if len(missing) > 0 {
			return p2p.NotFound.Errorf("the node does not hold chunk %s", firstLabel(missing))
		}
	}
	return nil
}
