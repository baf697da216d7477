package storagenode

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// countLeftovers tells an owner how much room its leftovers take.
func (n *Node) countLeftovers(
	ctx context.Context, from ledger.Identity, request p2p.LeftoversRequest,
) (p2p.Leftovers, error) {
	if err := n.admitLeftovers(ctx, from, &request); err != nil {
		return p2p.Leftovers{}, err
	}
	var total p2p.Leftovers
	for _, s := range n.selectShelves(&request) {
		s.mu.Lock()
		keep, found := n.splitLeftovers(s, n.state(), &request)
		s.mu.Unlock()
		if found {
			bytes, _ := n.chunks.UsageOutside(s.id, keep) // a shelf that cannot be listed cannot be freed either
			total.Bytes += bytes
		}
	}
	return total, nil
}

// discardLeftovers frees an owner's leftovers before their holds end. A put that still relies on them cannot
// be admitted without them, since the node signs only for chunks that it has.
func (n *Node) discardLeftovers(
	ctx context.Context, from ledger.Identity, request p2p.LeftoversRequest,
) (p2p.Leftovers, error) {
	if err := n.admitLeftovers(ctx, from, &request); err != nil {
		return p2p.Leftovers{}, err
	}
	var total p2p.Leftovers
	for _, s := range n.selectShelves(&request) {
		result, err := n.discardFrom(s, &request)
		if err != nil {
			return total, n.wrote(err)
		}
		total.Bytes += result.Bytes
		total.InUse = total.InUse || result.InUse
	}
	return total, nil
}

// noteIdle takes an owner's word that its put to a shelf has ended.
func (n *Node) noteIdle(ctx context.Context, from ledger.Identity, access p2p.Access) (p2p.None, error) {
	if err := n.admit(ctx, from, access); err != nil {
		return p2p.None{}, err
	}
	if access.Grant.Issuer != access.Shelf.Volume.Owner {
		return p2p.None{}, errNotOwner
	}
	n.mu.Lock()
	s := n.shelves[access.Shelf.ID()]
	n.mu.Unlock()
	if s != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.lastUse = time.Time{}
	}
	return p2p.None{}, nil
}

// admitLeftovers checks the request, and that the node knows enough of the ledger to tell what a leftover is.
func (n *Node) admitLeftovers(ctx context.Context, from ledger.Identity, request *p2p.LeftoversRequest) error {
	if !request.Grant.Allows(n.genesis.ID(), from, request.Grant.Issuer) {
		return errNotOwner
	}
	if !request.Keep.Valid() {
		return p2p.Invalid.Errorf("the labels to keep must be ascending ranges")
	}
	if err := n.awaitDisk(ctx); err != nil {
		return err
	}
	catchUp, cancel := context.WithTimeout(ctx, maxCatchUp)
	defer cancel()
	position, err := n.awaitSize(catchUp, request.Size)
	if err != nil || !n.isCurrent(position.Head) {
		return errCatchingUp
	}
	return nil
}

// selectShelves returns the shelves of the volumes that a request means.
func (n *Node) selectShelves(request *p2p.LeftoversRequest) []*shelf {
	shelves := n.allShelves()
	state := n.state()
	return slices.DeleteFunc(shelves, func(s *shelf) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		held, err := n.readHolds(s, state)
		return err != nil || !selects(request, cmp.Or(held.Shelf.Volume, s.volume))
	})
}

func selects(request *p2p.LeftoversRequest, volume ledger.VolumeID) bool {
	if volume.Owner != request.Grant.Issuer || slices.Contains(request.Except, volume.Alias) {
		return false
	}
	return len(request.Only) == 0 || slices.Contains(request.Only, volume.Alias)
}

// splitLeftovers returns the labels that must stay on a shelf, and whether a hold or an upload covers any others.
// It finds none where the node cannot be sure. The caller holds s.mu, and has read the holds.
func (n *Node) splitLeftovers(
	s *shelf, state *ledger.State, request *p2p.LeftoversRequest,
) (keep ledger.Labels, found bool) {
	// A put may be running, from any of the owner's homes. Only a request that names its volume overrides that.
	if len(request.Only) == 0 && time.Since(s.lastUse) < p2p.UploadSilence {
		return nil, false
	}
	held := s.holds
	uploading := ledger.LabelsOf(slices.Collect(maps.Keys(s.writing))...)
	pending := wholeExtents(held.Extents).Union(uploading)
	if len(pending) == 0 || state.Size() < held.Seen {
		return nil, false
	}
	deals := dealsByShelf(state, n.id)
	// A shelf that was never signed for has no chunk of the deal that ran out.
	if held.Signing != signingNone && n.keepsExpired(s, state, held, engagedIn(deals)[held.Shelf.Volume]) {
		return nil, false
	}
	listed, err := n.catalog.needs(deals[s.id], s.id)
	if err != nil {
		return nil, false // with a segment lost, any chunk might be needed
	}
	keep = slices.Concat(listed, request.Keep, wholeExtents(held.openPromises(state))).Union(nil)
	return keep, len(pending.Minus(keep)) > 0
}

func wholeExtents(holds []hold) (labels ledger.Labels) {
	for _, h := range holds {
		labels = append(labels, h.whole())
	}
	return labels.Union(nil)
}

// discardFrom frees one shelf's leftovers. It needs no free space.
func (n *Node) discardFrom(s *shelf, request *p2p.LeftoversRequest) (p2p.Leftovers, error) {
	n.sweeping.Lock()
	defer n.sweeping.Unlock()
	// This lock keeps a signature from coming between the choice of what stays and the sweep.
	idle := s.use.TryLock()
	if idle {
		defer s.use.Unlock()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	state := n.state()
	keep, found := n.splitLeftovers(s, state, request)
	if !found || !idle || s.retired {
		return p2p.Leftovers{InUse: found && !idle}, nil
	}
	before := n.recount(s)
	err := n.chunks.Sweep(s.id, keep)
	after := n.recount(s)
	if err != nil {
		return p2p.Leftovers{}, err
	}
	freed := p2p.Leftovers{Bytes: before - min(before, after)}
	if len(keep) == 0 {
		n.retire(s)
		return freed, nil
	}
	s.swept = false
	next := *s.holds
	next.Extents = slices.DeleteFunc(slices.Clone(next.Extents), func(h hold) bool { return !keep.Overlaps(h.whole()) })
	_ = n.writeHolds(s, next, state) // a hold on nothing is harmless, and ends in time
	return freed, nil
}
