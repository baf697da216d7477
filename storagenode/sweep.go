package storagenode

import (
	"context"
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

// count finds the shelves on the disk and the bytes that they take. Requests wait for it.
func (n *Node) count() {
	defer close(n.counted)
	ids, err := n.chunks.Shelves()
	if err != nil {
		n.config.Log.Error("cannot list the chunks", "error", err)
	}
	for _, name := range tidyDir(n.config.Dirs.holds()) {
		var id tree.Hash
		if err := id.UnmarshalText([]byte(name)); err == nil {
			ids = append(ids, id)
		}
	}
	for _, id := range ids {
		n.recount(n.shelf(id))
	}
	powersFiles := tidyDir(n.powers.dir)
	n.charge(nil, uint64(len(powersFiles))*powersCost)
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
		n.used = n.used - s.used + used
		s.used = used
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

// sweepAll sweeps every shelf, and then frees the powers that no deal or shelf needs.
func (n *Node) sweepAll(ctx context.Context, state *ledger.State) {
	deals := dealsByShelf(state, n.id)
	engaged := engagedIn(deals)
	keysInUse := map[string]bool{}
	for _, deal := range deals {
		for _, shelf := range p2p.ShelvesOf(&deal.Terms) {
			keysInUse[string(shelf.Key)] = true
		}
	}
	for _, s := range n.allShelves() {
		n.yield(ctx)
		if ctx.Err() != nil {
			return
		}
		if err := n.sweepIfIdle(s, state, deals[s.id], engaged); err != nil {
			n.config.Log.Warn("cannot free dropped chunks", "shelf", s.id, "error", err)
		}
		s.mu.Lock()
		if s.holds != nil {
			keysInUse[string(s.holds.Shelf.Key)] = true
		}
		s.mu.Unlock()
	}
	// The ledger needs room too.
	n.makeRoom(func() bool {
		free, err := n.diskFree()
		return err == nil && free == 0
	})
	freed := n.powers.sweep(keysInUse, n.config.Hold)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.used -= min(n.used, freed*powersCost)
}

// sweepIfIdle sweeps a shelf, unless it is in use. Such a shelf gets its turn in a later slot.
func (n *Node) sweepIfIdle(s *shelf, state *ledger.State, deal *ledger.Deal, engaged map[ledger.VolumeID]bool) error {
	n.sweeping.Lock()
	defer n.sweeping.Unlock()
	if !s.use.TryLock() {
		return nil
	}
	defer s.use.Unlock()
	return n.sweep(s, state, deal, engaged)
}

// sweep frees what neither the deal, which may be nil, nor a hold needs, unless the deal ran out lately.
// The caller holds s.use.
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
	if deal != nil && old.Shelf.Volume != deal.Terms.Volume {
		n.recordOwner(s, state, deal)
		old = s.holds
	}
	volume := old.Shelf.Volume
	if n.keepsExpired(s, state, old, deal != nil || engaged[volume]) {
		s.swept = false
		return nil
	}
	var revision ledger.CID
	if deal != nil {
		revision = deal.CID
	}
	unchanged := s.swept && s.sweptAs == revision
	if unchanged && len(old.Extents) == 0 {
		return nil
	}
	// With a segment lost, any chunk might be needed.
	signed, err := n.catalog.needs(deal, s.id)
	if err != nil {
		return err
	}

	// Where there are keepers, one party's version often overtakes another's upload.
	expecting := engaged[volume] || len(state.Volume(volume).State.Custody.Mandates) > 0
	next := *old
	next.Extents = slices.DeleteFunc(slices.Clone(old.Extents), func(h hold) bool {
		return !h.needed(state, volume, expecting, signed)
	})
	next.Promises = old.openPromises(state)
	holdsLapsed := len(next.Extents) < len(old.Extents)
	if unchanged && !holdsLapsed {
		return nil
	}

	keep := slices.Clone(signed)
	for _, h := range next.Extents {
		keep = append(keep, h.whole())
	}
	err = n.chunks.Sweep(s.id, keep.Union(nil))
	n.recount(s)
	if err != nil {
		return err
	}
	if len(keep) == 0 {
		n.retire(s)
		return nil
	}
	if holdsLapsed {
		err = n.writeHolds(s, next, state)
	}
	s.swept = err == nil
	s.sweptAs = revision
	return err
}

// recordOwner writes a shelf's volume into holds that were lost. Once the deal has run out, only they say whose
// the shelf is. The caller holds s.mu, and has read the holds.
func (n *Node) recordOwner(s *shelf, state *ledger.State, deal *ledger.Deal) {
	named := *s.holds
	for _, shelf := range p2p.ShelvesOf(&deal.Terms) {
		if shelf.ID() == s.id {
			named.Shelf = shelf
		}
	}
	_ = n.writeHolds(s, named, state) // the next sweep tries again
}
