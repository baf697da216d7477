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

// lastTerms returns the newest revision of this node's last deal for a volume, and the volume's version,
// as far as the stored ledger goes.
func (n *Node) lastTerms(volume ledger.VolumeID) (last *ledger.Terms, version uint64, err error) {
	stored := n.config.Replica.Store
	size := stored.View().Signed()
	request := ledger.ClaimRequest{Volume: volume, Size: size, Span: ledger.Span{From: size - 1, To: size - 1}}
	claim, err := stored.Claim(context.Background(), request)
	for _, deal := range claim {
		terms := &deal.Revisions[len(deal.Revisions)-1].Revision.Terms
		version = max(version, terms.Version.Number)
		if terms.Provider == n.id && (last == nil || terms.Opened > last.Opened) {
			last = terms
		}
	}
	return last, version, err
}

// lapseOf works out how the last deal ended, for a volume with which the node has no deal in force.
// A result that is only a guess has version 0, so that the next sweep asks again.
func (n *Node) lapseOf(state *ledger.State, volume ledger.VolumeID, shelf tree.Hash) lapse {
	version := state.Version(volume)
	closed := lapse{version: version}
	// It was removed. That must be told without the stored ledger, which stands still on a full disk.
	if len(state.Volume(volume).State.Deals) == 0 {
		return closed
	}
	last, storedVersion, err := n.lastTerms(volume)
	endedEarly := err == nil && last != nil && last.End >= state.Size()
	switch {
	case endedEarly:
		return closed
	case err != nil || storedVersion != version:
		return lapse{ranOut: true, end: state.Size() - 1}
	case last == nil || last.Closes():
		return closed
	}
	return lapse{version: version, ranOut: usesShelf(last, shelf), end: last.End}
}

// keepsExpired reports whether a shelf is to stay as it is, though no deal needs it. The caller holds s.mu.
func (n *Node) keepsExpired(s *shelf, state *ledger.State, held *holds, engaged bool) bool {
	var now expiry
	if engaged {
		s.released = false
	} else if n.config.KeepExpired > 0 && !s.released {
		now = n.expiryOf(s, state, held)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	s.expiry = now
	return now.kept
}

// expiryOf is for a shelf whose volume has no deal in force with the node. The caller holds s.mu.
func (n *Node) expiryOf(s *shelf, state *ledger.State, held *holds) expiry {
	volume := held.Shelf.Volume
	if s.lapse.version == 0 || s.lapse.version != state.Version(volume) {
		s.lapse = n.lapseOf(state, volume, s.id)
	}
	// A revival that has begun in time may take days.
	reviving := anyNeeded(held.Extents, state, volume)
	recent := state.Size() <= s.lapse.end+n.genesis.Slots(n.config.KeepExpired)
	kept := s.lapse.ranOut && (reviving || recent)
	return expiry{kept: kept, end: s.lapse.end, spare: kept && !reviving}
}

// spareShelves returns those that can make room, the longest expired first. The caller holds n.mu.
func (n *Node) spareShelves() (shelves []*shelf, bytes uint64) {
	for _, s := range n.shelves {
		if s.expiry.spare {
			shelves = append(shelves, s)
			bytes += s.used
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
	candidates := func() []*shelf {
		n.mu.Lock()
		defer n.mu.Unlock()
		if !short() {
			return nil
		}
		shelves, _ := n.spareShelves()
		return shelves
	}
	for _, s := range candidates() {
		n.sweeping.Lock()
		// Another upload may have made room meanwhile.
		if len(candidates()) > 0 {
			freed := n.giveUp(s)
			if freed {
				n.config.Log.Info("freed the chunks of an expired deal early, for the room", "shelf", s.id)
			}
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
	if !n.isSpare(s) {
		return false
	}
	// A revival may have begun, or ended, since the last sweep.
	state := n.state()
	deals := dealsByShelf(state, n.id)
	engaged := engagedIn(deals)
	err := n.sweep(s, state, deals[s.id], engaged)
	if err != nil || !n.isSpare(s) {
		return false
	}
	s.mu.Lock()
	s.released = true
	s.mu.Unlock()
	return n.sweep(s, state, nil, engaged) == nil
}

func (n *Node) isSpare(s *shelf) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return s.expiry.spare
}

// makeWay comes before an upload, during which its own shelf cannot make room. An upload to a spare
// shelf stores the volume anew, since a revival asks for the chunks first and so holds them.
func (n *Node) makeWay(id tree.Hash) {
	s := n.spareWithoutRoom(id)
	if s == nil {
		return
	}
	n.sweeping.Lock()
	defer n.sweeping.Unlock()
	n.giveUp(s)
}

// spareWithoutRoom returns a shelf if it is spare and the node has no room for as much again, and otherwise nil.
func (n *Node) spareWithoutRoom(id tree.Hash) *shelf {
	n.mu.Lock()
	defer n.mu.Unlock()
	s := n.shelves[id]
	if s == nil || !s.expiry.spare {
		return nil
	}
	free, err := n.freeAfter(0)
	if err != nil || free >= s.used {
		return nil
	}
	return s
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
	state := n.state()
	engaged := engagedIn(dealsByShelf(state, n.id))
	if engaged[access.Shelf.Volume] {
		return p2p.None{}, p2p.Conflict.Errorf("the volume has a deal in force with this node")
	}
	if err := n.dropHolds(s, state, access.Shelf.Volume); err != nil {
		return p2p.None{}, err
	}
	return p2p.None{}, n.wrote(n.sweep(s, state, nil, engaged))
}

// dropHolds ends a shelf's holds, unless the node may have signed for them: an owner could otherwise make it fail a deal.
func (n *Node) dropHolds(s *shelf, state *ledger.State, volume ledger.VolumeID) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, err := n.readHolds(s, state)
	if err != nil {
		return n.wrote(err)
	}
	s.released = true
	if anyNeeded(old.Promises, state, volume) || state.Size() < old.Seen {
		return p2p.Conflict.Errorf("the node may have signed for an update of the volume, and frees it once that has lapsed")
	}
	s.holds = &holds{Shelf: old.Shelf, Seen: old.Seen, Signing: old.Signing}
	s.swept = false
	return nil
}
