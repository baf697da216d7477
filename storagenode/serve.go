package storagenode

import (
	"context"
	"errors"
	"slices"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/storagenode/internal/chunks"
)

var errNotOwner = p2p.Denied.Errorf("only the volume's owner may do that")

// admit checks that a peer acts for an owner that this node serves, or for its keeper.
func (n *Node) admit(ctx context.Context, from ledger.Identity, access p2p.Access) error {
	owner := access.Shelf.Volume.Owner
	if !access.Grant.Allows(n.genesis.ID(), from, owner) && !n.actsForKeeper(from, access) {
		return errNotOwner
	}
	if _, known := shelfKinds[access.Shelf.Kind]; !known {
		return p2p.Invalid.Errorf("shelves of kind %d are unknown to this node", access.Shelf.Kind)
	}
	return n.serves(ctx, owner)
}

// serves reports whether the node takes data from owner, once it knows how much room it has.
func (n *Node) serves(ctx context.Context, owner ledger.Identity) error {
	if len(n.config.Owners) > 0 && !slices.Contains(n.config.Owners, owner) {
		return p2p.Denied.Errorf("the node does not accept owner %s", owner)
	}
	return n.awaitDisk(ctx)
}

// awaitDisk returns nil once the node has counted what is on its data disk.
func (n *Node) awaitDisk(ctx context.Context) error {
	if n.checkMounted() != nil {
		return p2p.Failed.Errorf("the node's data disk is missing")
	}
	select {
	case <-n.counted:
		return nil
	case <-ctx.Done():
		return p2p.Busy.Errorf("the node is still starting")
	}
}

// offer tells an owner how much room the node has for a new deal, and for how long.
func (n *Node) offer(ctx context.Context, _, owner ledger.Identity) (p2p.Offer, error) {
	if err := n.serves(ctx, owner); err != nil {
		return p2p.Offer{}, err
	}
	if n.config.Leaving {
		return p2p.Offer{}, errLeaving
	}
	if !n.room.forAny(n.state(), owner) {
		return p2p.Offer{}, errNoRoom
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	free, _ := n.free()
	return p2p.Offer{Free: free, MaxSlots: n.genesis.Slots(n.config.MaxTerm)}, nil
}

// prepare stores the powers of a shelf's key, if the request has them, and reports whether the node now has them.
func (n *Node) prepare(ctx context.Context, from ledger.Identity, request p2p.PrepareRequest) (bool, error) {
	if err := n.admit(ctx, from, request.Access); err != nil {
		return false, err
	}
	shelf := request.Access.Shelf
	if !hasPowers(shelf) {
		return true, nil
	}
	held := n.powers.renew(shelf.Key)
	if held || len(request.Powers) == 0 {
		return held, nil
	}
	n.yield(ctx)
	powers, err := por.ParsePowers(request.Powers)
	if err == nil {
		err = shelfKinds[shelf.Kind].checkPowers(shelf.Key, powers)
	}
	if err != nil {
		return false, ledger.RuleKey.Errorf("%w", err)
	}
	if err := n.reserve(nil, powersCost); err != nil {
		return false, err
	}
	if err := n.wrote(n.powers.put(shelf.Key, request.Powers)); err != nil {
		n.refund(nil, powersCost)
		return false, err
	}
	return true, nil
}

// missing returns those of the labels that a shelf lacks. It holds the others, since the owner is about to rely on them.
func (n *Node) missing(ctx context.Context, from ledger.Identity, request p2p.MissingRequest) (ledger.Labels, error) {
	if err := n.admit(ctx, from, request.Access); err != nil {
		return nil, err
	}
	labels := request.Labels
	tooMany := labels.Count() > p2p.MaxChecked || (request.Scrub && labels.Count() > p2p.MaxScrubbed)
	if !labels.Valid() || tooMany {
		return nil, p2p.Invalid.Errorf("ask about at most %d labels, or %d to scrub, as ascending ranges",
			p2p.MaxChecked, p2p.MaxScrubbed)
	}
	n.yield(ctx)
	s := n.useShelf(request.Access.Shelf.ID())
	defer s.use.RUnlock()
	missing, err := n.chunks.Missing(s.id, labels, request.Scrub)
	if err != nil {
		return nil, n.wrote(err)
	}
	state := n.state()
	needed := n.needed(state, s.id)
	present := labels.Minus(missing)
	n.noteDamage(s.id, missing.Intersect(needed))
	if request.Scrub {
		n.clearDamage(s.id, present)
	}
	pending := present.Minus(needed)
	if len(pending) == 0 {
		return missing, nil
	}
	return missing, n.hold(s, request.Access.Shelf, pending, state.Size()+n.holdSlots())
}

// tags returns the audit tags of some chunks of a delegated deal.
func (n *Node) tags(ctx context.Context, from ledger.Identity, request p2p.TagsRequest) ([]dpos.AuditTag, error) {
	if err := n.admit(ctx, from, request.Access); err != nil {
		return nil, err
	}
	labels := request.Labels
	if request.Access.Shelf.Kind != p2p.AuditTags || !labels.Valid() || labels.Count() > p2p.MaxTags {
		return nil, p2p.Invalid.Errorf("ask a shelf of audit tags for at most %d labels, as ascending ranges", p2p.MaxTags)
	}
	n.yield(ctx)
	shelf := request.Access.Shelf.ID()
	buffer := make([]byte, por.ChunkSize)
	var tags []dpos.AuditTag
	for label := range labels.All() {
		spare, tag, err := n.chunks.Read(shelf, label, buffer)
		if err != nil || len(spare) != dpos.SpareSize {
			return nil, p2p.NotFound.Errorf("the audit tag of chunk %s is missing or damaged", label)
		}
		tags = append(tags, dpos.AuditTag{Tag: tag, Spare: [dpos.SpareSize]byte(spare)})
	}
	return tags, nil
}

// download reads one chunk into buffer, for anyone who names it.
func (n *Node) download(ctx context.Context, request p2p.DownloadRequest, buffer []byte) ([]byte, error) {
	n.yield(ctx)
	data, _, err := n.chunks.Read(request.Shelf, request.Label, buffer)
	if err == nil {
		return data, nil
	}
	// An owner takes "not found" to mean lost for good.
	if !errors.Is(err, chunks.ErrLost) || n.checkMounted() != nil {
		return nil, p2p.Failed.Errorf("the node cannot read its data disk")
	}
	return n.downloadDamaged(ctx, request, buffer)
}

// downloadDamaged reads a chunk as a proof does, which can do with the copy of a lost header.
// What passes an audit must come back.
func (n *Node) downloadDamaged(ctx context.Context, request p2p.DownloadRequest, buffer []byte) ([]byte, error) {
	batch := batches.Get().(*chunks.Batch)
	defer batches.Put(batch)
	found := batch.Read(ctx, n.chunks, []chunks.Want{{Shelf: request.Shelf, Label: request.Label}})[0]
	deal := dealsByShelf(n.state(), n.id)[request.Shelf]
	if found.Err == nil {
		// The segment that lists the chunk may have only the copy of its header too.
		needed, err := n.catalog.needs(deal, request.Shelf)
		if err != nil || needed.Contains(request.Label) {
			n.noteDamage(request.Shelf, ledger.LabelsOf(request.Label))
			return append(buffer[:0], found.Data...), nil
		}
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	// Anyone may ask, so a segmented deal's segments are not read for this.
	if deal != nil && deal.Labels.Contains(request.Label) {
		n.noteDamage(request.Shelf, ledger.LabelsOf(request.Label))
	}
	return nil, p2p.NotFound.Errorf("chunk %s is missing or damaged", request.Label)
}
