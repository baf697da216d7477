package storagenode

import (
	"bytes"
	"context"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
)

var errLeaving = p2p.Full.Errorf("the node is leaving the network, and takes no new deal")

// actsForKeeper holds a keeper to the volume's own shelf, which takes no chunk that the owner has not tagged.
func (n *Node) actsForKeeper(from ledger.Identity, access p2p.Access) bool {
	state, keeper, shelf := n.config.Replica.Position().State, access.Grant.Issuer, access.Shelf
	custody := state.Volume(shelf.Volume).State.Custody
	return custody.Mandate(keeper, state.Size()) != nil && shelf.Kind == p2p.PublicChunks && custody.HasKey(ledger.SchemePublic, shelf.Key) &&
		access.Grant.Allows(n.genesis.ID(), from, keeper)
}

// checkSafe does not leave a keeper's update, or one under a lock, to the time nodes.
func (n *Node) checkSafe(ctx context.Context, state *ledger.State, request *p2p.SignRequest) error {
	terms, update := &request.Terms, request.Update
	if !state.Guarded(terms) {
		return nil
	}
	own := codec.Encode(terms)
	if !slices.ContainsFunc(update, func(r ledger.Revision) bool { return bytes.Equal(codec.Encode(r.Terms), own) }) {
		return ledger.RuleSafe.Errorf("the node signs these terms only when it is shown their whole update")
	}
	if err := update.CheckWhole(n.genesis.ID(), terms.Volume, terms.Version.Number); err != nil {
		return err
	}
	if err := state.CheckSafe(update); err != nil || !slices.ContainsFunc(update, func(r ledger.Revision) bool { return r.Terms.Cause.Turn != ledger.Turn{} }) {
		return err
	}
	view, err := n.config.Replica.Store.Await(ctx, func(v archive.View) bool { return v.State.Size() >= state.Size() })
	if err != nil || view.Tallies == nil {
		return p2p.Failed.Errorf("the node has yet to store the slots that would show the outage")
	}
	return view.Tallies.CheckCauses(n.genesis.ID(), update)
}

func (n *Node) giveNotice(_ context.Context, _ ledger.Identity, revision ledger.CID) (notice ledger.Signature, _ error) {
	if n.config.Leaving {
		notice = ledger.GiveNotice(n.genesis.ID(), revision, n.config.Key)
	}
	return notice, nil
}

func (n *Node) servePowers(ctx context.Context, from ledger.Identity, access p2p.Access) ([]byte, error) {
	if err := n.admit(ctx, from, access); err != nil {
		return nil, err
	}
	powers, err := n.powers.get(access.Shelf.Key)
	if err != nil {
		return nil, p2p.NotFound.Errorf("%w", err)
	}
	return powers.Bytes(), nil
}
