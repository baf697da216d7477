package storagenode

import (
	"maps"
	"os"
	"slices"
	"sync"
	"time"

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
	lastUse  time.Time       // when a hold was last asked for, or the node learnt of the shelf; zero if its put has ended
	lapse    lapse
	released bool // it is not to be kept beyond its deal

	used    uint64        // guarded by Node.mu
	damaged ledger.Labels // guarded by Node.mu
	expiry  expiry        // guarded by Node.mu
}

// shelf returns the shelf with this ID, which it creates if need be.
func (n *Node) shelf(id tree.Hash) *shelf {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.shelves[id] == nil {
		n.shelves[id] = &shelf{id: id, writing: map[por.Label]bool{}, lastUse: time.Now()}
	}
	return n.shelves[id]
}

func (n *Node) allShelves() []*shelf {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Collect(maps.Values(n.shelves))
}

// usesShelf reports whether a deal with these terms has the shelf with this ID.
func usesShelf(terms *ledger.Terms, id tree.Hash) bool {
	return slices.ContainsFunc(p2p.ShelvesOf(terms), func(s p2p.Shelf) bool { return s.ID() == id })
}

// useShelf returns a shelf that cannot be swept until its use.RUnlock.
func (n *Node) useShelf(id tree.Hash) *shelf {
	for {
		s := n.shelf(id)
		s.use.RLock()
		if !s.retired {
			return s
		}
		s.use.RUnlock()
	}
}

// retire forgets an empty shelf. The caller holds s.use.
func (n *Node) retire(s *shelf) {
	_ = os.Remove(n.holdsPath(s.id)) // if it stays, the next start sweeps it
	s.retired = true
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.shelves, s.id)
}
