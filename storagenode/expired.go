package storagenode

import (
	"cmp"
	"context"
	"slices"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// A lapse says whether a shelf's last deal ran out, rather than being closed, as of one version of its volume.
type lapse struct {
	version uint64
	ranOut  bool
	end     uint64 // its last slot
}

// An expiry marks a shelf that is kept whole after its deal has run out.
type expiry struct {
	kept  bool
	end   uint64
	spare bool // no hold covers any of it, so it can make room
}

// lastTerms returns the newest revision of this node's last deal for a volume, as far as the stored ledger goes.
func (n *Node) lastTerms(volume ledger.VolumeID) (last *ledger.Terms, version uint64, err error) {
	size := n.config.Replica.Store.View().Signed()
	claim, err := n.config.Replica.Store.Claim(context.Background(), ledger.ClaimRequest{Volume: volume, Size: size, Span: ledger.Span{From: size - 1, To: size - 1}})
	for _, deal := range claim {
		terms := &deal.Revisions[len(deal.Revisions)-1].Revision.Terms
		if version = max(version, terms.Version.Number); terms.Provider == n.id && (last == nil || terms.Opened > last.Opened) {
			last = terms
		}
	}
	return last, version, err
}

// lapseOf is for a volume with which the node has no deal in force. What it is not sure of has no version.
func (n *Node) lapseOf(state *ledger.State, volume ledger.VolumeID, shelf tree.Hash) lapse {
	sure := lapse{version: state.Version(volume)}
	// It was removed. That must be told without the stored ledger, which stands still on a full disk.
	if len(state.Volume(volume).State.Deals) == 0 {
		return sure
	}
	last, stored, err := n.lastTerms(volume)
	switch {
	case err == nil && last != nil && last.End >= state.Size():
	case err != nil || stored != sure.version:
		return lapse{ranOut: true, end: state.Size() - 1}
	case last != nil && !last.Closes():
		sure.ranOut, sure.end = slices.ContainsFunc(p2p.ShelvesOf(last), func(s p2p.Shelf) bool { return s.ID() == shelf }), last.End
	}
	return sure
}

// keepsExpired reports whether a shelf is to stay as it is, though no deal needs it. The caller holds s.mu.
func (n *Node) keepsExpired(s *shelf, state *ledger.State, held *holds, engaged bool) bool {
	var now expiry
	if volume := held.Shelf.Volume; engaged {
		s.released = false
	} else if n.config.KeepExpired > 0 && !s.released {
		if s.lapse.version == 0 || s.lapse.version != state.Version(volume) {
			s.lapse = n.lapseOf(state, volume, s.id)
		}
		// A revival that has begun in time may take days.
		inUse := slices.ContainsFunc(held.Extents, func(h hold) bool { return h.needed(state, volume, false, nil) })
		now = expiry{kept: s.lapse.ranOut && (inUse || state.Size() <= s.lapse.end+n.genesis.Slots(n.config.KeepExpired)), end: s.lapse.end}
		now.spare = now.kept && !inUse
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	s.expiry = now
	return now.kept
}

// spareShelves returns those that can make room, the longest expired first. The caller holds n.mu.
func (n *Node) spareShelves() (shelves []*shelf, bytes uint64) {
	for _, s := range n.shelves {
		if s.expiry.spare {
			shelves, bytes = append(shelves, s), bytes+s.used
		}
	}
	// A deal's small second shelf would make little room, and cost it its revival.
	slices.SortFunc(shelves, func(a, b *shelf) int {
		return cmp.Or(cmp.Compare(a.expiry.end, b.expiry.end), cmp.Compare(b.used, a.used))
	})
	return shelves, bytes
}

// makeRoom frees expired shelves for as long as short says so. short is called with n.mu held.
func (n *Node) makeRoom(short func() bool) {
	next := func() (shelves []*shelf) {
		n.mu.Lock()
		defer n.mu.Unlock()
		if short() {
			shelves, _ = n.spareShelves()
		}
		return shelves
	}
	for _, s := range next() {
		n.sweeping.Lock()
		// Another upload may have made room meanwhile.
		if len(next()) > 0 && n.giveUp(s) {
			n.config.Log.Info("freed the chunks of an expired deal early, for the room", "shelf", s.id)
		}
		n.sweeping.Unlock()
	}
}

// giveUp frees an expired shelf, unless it is held or in use. The caller holds n.sweeping.
func (n *Node) giveUp(s *shelf) bool {
	if !s.use.TryLock() {
		return false
	}
	defer s.use.Unlock()
	isSpare := func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		return s.expiry.spare
	}
	// A revival may have begun, or ended, since the last sweep.
	state := n.config.Replica.Position().State
	deals := dealsByShelf(state, n.id)
	if !isSpare() || n.sweep(s, state, deals[s.id], engagedIn(deals)) != nil || !isSpare() {
		return false
	}
	s.mu.Lock()
	s.released = true
	s.mu.Unlock()
	return n.sweep(s, state, nil, engagedIn(deals)) == nil
}

// makeWay comes before an upload, during which its own shelf cannot make room. An upload to a spare
// shelf stores the volume anew, since a revival asks for the chunks first and so holds them.
func (n *Node) makeWay(id tree.Hash) {
	n.mu.Lock()
	s, tight := n.shelves[id], false
	if s != nil && s.expiry.spare {
		free, err := n.freeAfter(0)
		tight = err == nil && free < s.used
	}
	if n.mu.Unlock(); tight {
		n.sweeping.Lock()
		defer n.sweeping.Unlock()
		n.giveUp(s)
	}
}

// release is an owner's word that an expired volume is not wanted back. It succeeds only once the shelf is freed.
func (n *Node) release(ctx context.Context, from ledger.Identity, access p2p.Access) (p2p.None, error) {
	if err := n.admit(ctx, from, access); err != nil {
		return p2p.None{}, err
	}
	if access.Grant.Issuer != access.Shelf.Volume.Owner {
		return p2p.None{}, errNotOwner
	}
	n.sweeping.Lock()
	defer n.sweeping.Unlock()
	s := n.shelf(access.Shelf.ID())
	if !s.use.TryLock() {
		return p2p.None{}, p2p.Busy.Errorf("the volume is in use")
	}
	defer s.use.Unlock()
	state := n.config.Replica.Position().State
	engaged := engagedIn(dealsByShelf(state, n.id))
	if engaged[access.Shelf.Volume] {
		return p2p.None{}, p2p.Conflict.Errorf("the volume has a deal in force with this node")
	}
	if err := n.dropHolds(s, state, access.Shelf.Volume); err != nil {
		return p2p.None{}, err
	}
	return p2p.None{}, n.wrote(n.sweep(s, state, nil, engaged))
}

// dropHolds keeps them if the node may have signed for them: an owner could otherwise make it fail a deal.
func (n *Node) dropHolds(s *shelf, state *ledger.State, volume ledger.VolumeID) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, err := n.readHolds(s, state)
	if err != nil {
		return n.wrote(err)
	}
	s.released = true
	promised := slices.ContainsFunc(old.Promises, func(h hold) bool { return h.needed(state, volume, false, nil) })
	if promised || state.Size() < old.Seen {
		return p2p.Conflict.Errorf("the node may have signed for an update of the volume, and frees it once that has lapsed")
	}
	s.holds, s.swept = &holds{Shelf: old.Shelf, Seen: old.Seen, Signing: old.Signing}, false
	return nil
}
