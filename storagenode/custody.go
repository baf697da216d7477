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

// actsForKeeper reports whether a peer acts for a keeper of the shelf's volume.
// A keeper may use only the volume's public shelf, which takes no chunk that the owner has not tagged.
func (n *Node) actsForKeeper(from ledger.Identity, access p2p.Access) bool {
	state := n.state()
	keeper, shelf := access.Grant.Issuer, access.Shelf
	custody := state.Volume(shelf.Volume).State.Custody
	if custody.Mandate(keeper, state.Size()) == nil {
		return false
	}
	isVolumesShelf := shelf.Kind == p2p.PublicChunks && custody.HasKey(ledger.SchemePublic, shelf.Key)
	return isVolumesShelf && access.Grant.Allows(n.genesis.ID(), from, keeper)
}

// checkSafe checks a keeper's update, or one under a lock, so that the node need not trust the time nodes to do so.
func (n *Node) checkSafe(ctx context.Context, state *ledger.State, request *p2p.SignRequest) error {
	terms, update := &request.Terms, request.Update
	if !state.Guarded(terms) {
		return nil
	}
	encoded := codec.Encode(terms)
	hasTheseTerms := func(r ledger.Revision) bool { return bytes.Equal(codec.Encode(r.Terms), encoded) }
	if !slices.ContainsFunc(update, hasTheseTerms) {
		return ledger.RuleSafe.Errorf("the node signs these terms only when it is shown their whole update")
	}
	if err := update.CheckWhole(n.genesis.ID(), terms.Volume, terms.Version.Number); err != nil {
		return err
	}
	if err := state.CheckSafe(update); err != nil {
		return err
	}
	if !slices.ContainsFunc(update, citesOutage) {
		return nil
	}
	view, err := n.config.Replica.Store.Await(ctx, func(v archive.View) bool { return v.State.Size() >= state.Size() })
	if err != nil || view.Tallies == nil {
		return p2p.Failed.Errorf("the node has yet to store the slots that would show the outage")
	}
	return view.Tallies.CheckCauses(n.genesis.ID(), update)
}

func citesOutage(r ledger.Revision) bool { return r.Terms.Cause.Turn != ledger.Turn{} }

// giveNotice lets anyone move a deal away from a node that is leaving. Any other node returns the zero signature.
func (n *Node) giveNotice(_ context.Context, _ ledger.Identity, revision ledger.CID) (ledger.Signature, error) {
	if !n.config.Leaving {
		return ledger.Signature{}, nil
	}
	return ledger.GiveNotice(n.genesis.ID(), revision, n.config.Key), nil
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
