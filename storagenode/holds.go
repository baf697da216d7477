package storagenode

import (
	"errors"
	"math"
	"path/filepath"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// holds is the file that protects a shelf's chunks beyond its deal.
type holds struct {
	_     struct{} `cbor:",toarray"`
	Shelf p2p.Shelf
	// Seen is the ledger's size at the last change. A node whose ledger is
	// shorter, as after a restore, knows too little to free anything.
	Seen    uint64
	Extents []hold
	Signing signing `codec:"later"`
	// Promises has the extents that the node has signed for, each until its update can no longer be admitted.
	// The owner can have the other holds dropped.
	Promises []hold `codec:"later"`
}

type hold struct {
	_       struct{} `cbor:",toarray"`
	Extent  por.Extent
	Until   uint64 // the last slot
	Version uint64 // the volume's version that is to take the extent in
}

var holdsFile = codec.File[holds]{Kind: "holds", Version: 1}

const (
	maxHoldsBytes = 8 << 20
	// unknownVersion makes a hold last its full time.
	unknownVersion = math.MaxUint64
)

func (h hold) whole() ledger.Range { return ledger.Range{Extent: h.Extent, End: math.MaxUint32} }

// needed reports whether the hold still has a purpose. While the node is engaged for the
// volume, a version that leaves the extent out may be a mere renewal that overtook the upload.
func (h hold) needed(state *ledger.State, volume ledger.VolumeID, engaged bool, signed ledger.Labels) bool {
	decided := state.Version(volume) >= h.Version && (!engaged || signed.Overlaps(h.whole()))
	return state.Size() <= h.Until && !decided
}

// anyNeeded reports whether any of a volume's holds awaits a version that the ledger can still admit.
func anyNeeded(holds []hold, state *ledger.State, volume ledger.VolumeID) bool {
	return slices.ContainsFunc(holds, func(h hold) bool { return h.needed(state, volume, false, nil) })
}

func (n *Node) holdsPath(id tree.Hash) string {
	return filepath.Join(n.config.Dirs.holds(), id.String())
}

func (n *Node) holdSlots() uint64 { return n.genesis.Slots(n.config.Hold) }

// readHolds returns a shelf's holds. If their file is lost, everything on the
// shelf is held anew, since any of it may have been promised. The caller holds s.mu.
func (n *Node) readHolds(s *shelf, state *ledger.State) (*holds, error) {
	if s.holds != nil {
		return s.holds, nil
	}
	data, _ := text.ReadFile(n.holdsPath(s.id), maxHoldsBytes) // a missing file does not decode
	read, err := holdsFile.Decode(data)
	if errors.Is(err, codec.ErrNewer) {
		return nil, err
	}
	if err != nil {
		read, err = n.holdEverything(s.id, state)
		if err != nil {
			return nil, err
		}
	}
	if read.Signing == signingUnknown {
		read.Signing = signingListed
		read.Promises = slices.Clone(read.Extents)
	}
	s.holds = &read
	return s.holds, nil
}

// holdEverything returns holds on every extent of a shelf, for as long as any promise could last.
func (n *Node) holdEverything(id tree.Hash, state *ledger.State) (holds, error) {
	extents, err := n.chunks.Extents(id)
	if err != nil {
		return holds{}, err
	}
	if len(extents) == 0 {
		return holds{Signing: signingNone}, nil
	}
	until := state.Size() + max(n.holdSlots(), n.maxPromise())
	var all holds
	for _, extent := range extents {
		all.Extents = append(all.Extents, hold{Extent: extent, Until: until, Version: unknownVersion})
	}
	return all, nil
}

func (n *Node) writeHolds(s *shelf, next holds, state *ledger.State) error {
	next.Seen = max(next.Seen, state.Size())
	err := n.disk.WriteFile(n.holdsPath(s.id), holdsFile.Encode(next), 0o600)
	if err == nil {
		s.holds = &next
	}
	return n.wrote(err)
}

// hold keeps the extents of labels at least until a slot, for the volume's next version.
func (n *Node) hold(s *shelf, owner p2p.Shelf, labels ledger.Labels, until uint64) error {
	return n.holdFor(s, owner, labels, until, nil)
}

// holdFor is hold, and also records a promise if signed has the terms that the node is about to sign.
func (n *Node) holdFor(s *shelf, owner p2p.Shelf, labels ledger.Labels, until uint64, signed *ledger.Terms) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastUse = time.Now()
	state := n.state()
	old, err := n.readHolds(s, state)
	if err != nil {
		return err
	}
	next := *old
	next.Shelf = owner
	if signed != nil {
		next.addPromise(state, labels, signed)
	}
	// A repair can fill an empty shelf under a deal that was signed long ago.
	if next.Signing == signingNone && dealsByShelf(state, n.id)[s.id] != nil {
		next.Signing = signingListed
	}
	version := state.Version(owner.Volume) + 1
	slack := n.holdSlots() / 16 // it spares most uploads a write
	next.Extents = updateHolds(old.Extents, labels, func(h *hold) {
		if h.Version < version || h.Version == unknownVersion {
			h.Version = version
		}
		if h.Until < until {
			h.Until = until + slack
		}
	})
	if len(next.Extents) > int(n.genesis.Limits.Ranges) {
		return p2p.Full.Errorf("the volume has over %d unfinished extents here", n.genesis.Limits.Ranges)
	}
	if next.sameAs(old) {
		return nil
	}
	return n.writeHolds(s, next, state)
}

// updateHolds returns a copy of old with a hold for each extent of labels. It calls update on each of those.
func updateHolds(old []hold, labels ledger.Labels, update func(*hold)) []hold {
	next := slices.Clone(old)
	places := map[por.Extent]int{}
	for i, h := range next {
		places[h.Extent] = i
	}
	for _, r := range labels {
		place, listed := places[r.Extent]
		if !listed {
			place = len(next)
			places[r.Extent] = place
			next = append(next, hold{Extent: r.Extent})
		}
		update(&next[place])
	}
	return next
}

// sameAs reports whether h and other protect the same chunks of the same volume for the same time.
func (h *holds) sameAs(other *holds) bool {
	samePromises := h.Signing == other.Signing && slices.Equal(h.Promises, other.Promises)
	return samePromises && slices.Equal(h.Extents, other.Extents) && h.Shelf.Volume == other.Shelf.Volume
}
