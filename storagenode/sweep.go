package storagenode

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// keepHouse counts what is stored, then frees what each slot lets go.
func (n *Node) keepHouse(ctx context.Context) {
	n.count()
	for ctx.Err() == nil {
		position, changed := n.config.Replica.Watch()
		// An old head may predate a deal, or its renewal.
		if n.isCurrent(position.Head) && n.checkMounted() == nil {
			n.sweepAll(ctx, position.State)
		}
		latest.Changed(ctx, latest.Forever, changed)
	}
}

// isCurrent reports whether there is a head, and it is recent by the network's time.
func (n *Node) isCurrent(head *ledger.Head) bool {
	return head != nil && n.config.Host.Now().Sub(head.Time) < n.genesis.Patience()
}

func (n *Node) count() {
	defer close(n.counted)
	ids, err := n.chunks.Shelves()
	if err != nil {
		n.config.Log.Error("cannot list the chunks", "error", err)
	}
	for _, name := range tidyDir(n.config.Dirs.holds()) {
		var id tree.Hash
		if id.UnmarshalText([]byte(name)) == nil {
			ids = append(ids, id)
		}
	}
	for _, id := range ids {
		n.recount(n.shelf(id))
	}
	n.charge(nil, uint64(len(tidyDir(n.powers.dir)))*powersCost)
}

// tidyDir removes what a crash left half-written, and lists the rest. No write may be under way.
func tidyDir(dir string) (names []string) {
	entries, _ := os.ReadDir(dir) // what cannot be listed is left as it is
	for _, entry := range entries {
		if durable.IsTemp(entry.Name()) {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		} else {
			names = append(names, entry.Name())
		}
	}
	return names
}

// recount returns the bytes that a shelf takes, and corrects the node's count of them.
func (n *Node) recount(s *shelf) uint64 {
	used, err := n.chunks.Usage(s.id)
	n.mu.Lock()
	defer n.mu.Unlock()
	if err == nil {
		n.used, s.used = n.used-s.used+used, used
	}
	return s.used
}

// engagedIn returns the volumes of some deals.
func engagedIn(deals map[tree.Hash]*ledger.Deal) map[ledger.VolumeID]bool {
	engaged := map[ledger.VolumeID]bool{}
	for _, deal := range deals {
		engaged[deal.Terms.Volume] = true
	}
	return engaged
}

func (n *Node) sweepAll(ctx context.Context, state *ledger.State) {
	deals := dealsByShelf(state, n.id)
	n.mu.Lock()
	shelves := slices.Collect(maps.Values(n.shelves))
	n.mu.Unlock()
	keys, engaged := map[string]bool{}, engagedIn(deals)
	for _, deal := range deals {
		for _, shelf := range p2p.ShelvesOf(&deal.Terms) {
			keys[string(shelf.Key)] = true
		}
	}
	for _, s := range shelves {
		if n.yield(ctx); ctx.Err() != nil {
			return
		}
		// A shelf in use gets its turn in a later slot.
		if n.sweeping.Lock(); s.use.TryLock() {
			if err := n.sweep(s, state, deals[s.id], engaged); err != nil {
				n.config.Log.Warn("cannot free dropped chunks", "shelf", s.id, "error", err)
			}
			s.use.Unlock()
		}
		n.sweeping.Unlock()
		if s.mu.Lock(); s.holds != nil {
			keys[string(s.holds.Shelf.Key)] = true
		}
		s.mu.Unlock()
	}
	// The ledger needs room too.
	n.makeRoom(func() bool {
		free, err := n.diskFree()
		return err == nil && free == 0
	})
	freed := n.powers.sweep(keys, n.config.Hold)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.used -= min(n.used, freed*powersCost)
}

// sweep frees what neither the deal, which may be nil, nor a hold needs, unless the deal ran out lately. The caller holds s.use.
func (n *Node) sweep(s *shelf, state *ledger.State, deal *ledger.Deal, engaged map[ledger.VolumeID]bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.retired {
		return nil
	}
	old, err := n.readHolds(s, state)
	if err != nil || state.Size() < old.Seen {
		return err
	}
	// Only the holds say whose a shelf is once its deal has run out, and they may have been lost.
	if deal != nil && old.Shelf.Volume != deal.Terms.Volume {
		shelves, named := p2p.ShelvesOf(&deal.Terms), *old
		named.Shelf = shelves[slices.IndexFunc(shelves, func(shelf p2p.Shelf) bool { return shelf.ID() == s.id })]
		if n.writeHolds(s, named, state) == nil {
			old = s.holds
		}
	}
	if n.keepsExpired(s, state, old, deal != nil || engaged[old.Shelf.Volume]) {
		s.swept = false
		return nil
	}
	var revision ledger.CID
	if deal != nil {
		revision = deal.CID
	}
	tidy := s.swept && s.sweptAs == revision
	if tidy && len(old.Extents) == 0 {
		return nil
	}
	// With a segment lost, any chunk might be needed.
	signed, err := n.catalog.needs(deal, s.id)
	if err != nil {
		return err
	}
	next := *old
	// Where there are keepers, one party's version often overtakes another's upload.
	expecting := engaged[old.Shelf.Volume] || len(state.Volume(old.Shelf.Volume).State.Custody.Mandates) > 0
	next.Extents = slices.DeleteFunc(slices.Clone(old.Extents), func(h hold) bool {
		return !h.needed(state, old.Shelf.Volume, expecting, signed)
	})
	next.Promises = old.openPromises(state)
	lapsed := len(next.Extents) < len(old.Extents)
	if tidy && !lapsed {
		return nil
	}
	keep := slices.Clone(signed)
	for _, h := range next.Extents {
		keep = append(keep, h.whole())
	}
	err = n.chunks.Sweep(s.id, keep.Union(nil))
	if n.recount(s); err != nil {
		return err
	}
	if len(keep) == 0 {
		n.retire(s)
		return nil
	}
	if lapsed {
		err = n.writeHolds(s, next, state)
	}
	s.swept, s.sweptAs = err == nil, revision
	return err
}
