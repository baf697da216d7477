package storagenode

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A shelf is the node's memory of one volume's chunks.
//
// A chunk is kept while the deal in force lists it, or a hold covers its
// extent. Uploads and signatures place holds before they are acknowledged, so
// whatever the node has promised survives until the ledger has decided.
// After a deal has run out, the whole shelf is kept for a while.
type shelf struct {
	id tree.Hash
	// use is held shared while chunks are added or vouched for, and exclusively to sweep.
	use     sync.RWMutex
	retired bool // swept away and forgotten; guarded by use

	mu       sync.Mutex // guards the fields below
	holds    *holds     // nil until read
	writing  map[por.Label]bool
	volume   ledger.VolumeID // set by an upload, before any hold names it
	swept    bool            // nothing has been written since the last sweep
	sweptAs  ledger.CID      // the revision then in force
	lapse    lapse
	released bool // it is not to be kept beyond its deal

	used    uint64        // guarded by Node.mu
	damaged ledger.Labels // guarded by Node.mu
	expiry  expiry        // guarded by Node.mu
}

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

func (n *Node) shelf(id tree.Hash) *shelf {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.shelves[id] == nil {
		n.shelves[id] = &shelf{id: id, writing: map[por.Label]bool{}}
	}
	return n.shelves[id]
}

// useShelf returns a shelf that cannot be swept until its use.RUnlock.
func (n *Node) useShelf(id tree.Hash) *shelf {
	for {
		s := n.shelf(id)
		if s.use.RLock(); !s.retired {
			return s
		}
		s.use.RUnlock()
	}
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
	data, _ := text.ReadFile(n.holdsPath(s.id), maxHoldsBytes)
	read, err := holdsFile.Decode(data)
	if errors.Is(err, codec.ErrNewer) {
		return nil, err
	}
	if err != nil {
		extents, err := n.chunks.Extents(s.id)
		if err != nil {
			return nil, err
		}
		read = holds{}
		if len(extents) == 0 {
			read.Signing = signingNone
		}
		for _, extent := range extents {
			read.Extents = append(read.Extents, hold{Extent: extent, Until: state.Size() + max(n.holdSlots(), n.maxPromise()), Version: unknownVersion})
		}
	}
	if read.Signing == signingUnknown {
		read.Signing = signingListed
		read.Promises = slices.Clone(read.Extents)
	}
	s.holds = &read
	return s.holds, nil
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
	state := n.config.Replica.Position().State
	old, err := n.readHolds(s, state)
	if err != nil {
		return err
	}
	next := *old
	next.Shelf = owner
	next.Extents = slices.Clone(old.Extents)
	if signed != nil {
		next.addPromise(state, labels, signed)
	}
	// A repair can fill an empty shelf under a deal that was signed long ago.
	if next.Signing == signingNone && dealsByShelf(state, n.id)[s.id] != nil {
		next.Signing = signingListed
	}
	places := map[por.Extent]int{}
	for i, h := range next.Extents {
		places[h.Extent] = i
	}
	for _, r := range labels {
		if _, ok := places[r.Extent]; !ok {
			places[r.Extent], next.Extents = len(next.Extents), append(next.Extents, hold{Extent: r.Extent})
		}
		h := &next.Extents[places[r.Extent]]
		if version := state.Version(owner.Volume) + 1; h.Version < version || h.Version == unknownVersion {
			h.Version = version
		}
		if h.Until < until {
			h.Until = until + n.holdSlots()/16 // the slack spares most uploads a write
		}
	}
	if len(next.Extents) > int(n.genesis.Limits.Ranges) {
		return p2p.Full.Errorf("the volume has over %d unfinished extents here", n.genesis.Limits.Ranges)
	}
	samePromises := next.Signing == old.Signing && slices.Equal(next.Promises, old.Promises)
	if samePromises && slices.Equal(next.Extents, old.Extents) && next.Shelf.Volume == old.Shelf.Volume {
		return nil
	}
	return n.writeHolds(s, next, state)
}

// retire forgets an empty shelf. The caller holds s.use.
func (n *Node) retire(s *shelf) {
	_ = os.Remove(n.holdsPath(s.id)) // if it stays, the next start sweeps it
	s.retired = true
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.shelves, s.id)
}
