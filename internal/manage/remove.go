package manage

import (
	"context"
	"errors"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/journal"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// ParseAlias returns the ID of the owner's volume whose alias is spelled out in text.
func (m *Manager) ParseAlias(text string) (id ledger.VolumeID, ok bool) {
	var alias tree.Hash
	if m.dealer.Owner == nil || alias.UnmarshalText([]byte(text)) != nil {
		return id, false
	}
	return ledger.VolumeID{Owner: m.dealer.Owner.Grant.Issuer, Alias: alias}, true
}

// Remove ends a volume's deals, or has its nodes free what they have kept of it. An unreadable volume may be named by
// its alias. Under a name that is not stored it frees what an unfinished put has left, and returns no volume.
func (m *Manager) Remove(ctx context.Context, name string, evenIfNewer bool) (*lookup.Volume, error) {
	if id, isAlias := m.ParseAlias(name); isAlias {
		v, err := m.dealer.Inspect(ctx, id)
		if err != nil {
			return nil, err
		}
		if m.dealer.CheckReadable(v) != nil {
			return m.removeUnreadable(ctx, id, evenIfNewer)
		}
	}
	v, release, err := m.dealer.Change(ctx, name)
	if errors.Is(err, lookup.ErrUnreadable) {
		return m.removeUnreadable(ctx, m.dealer.Owner.VolumeID(name), evenIfNewer)
	}
	if err != nil {
		return nil, err
	}
	defer release()
	if !v.Live() && !m.dealer.HasExpired(v) {
		return nil, m.removeUnfinished(ctx, v, name)
	}
	return m.removeClaimed(ctx, v)
}

// RemoveUnchanged is Remove for a volume that must have no snapshot after the one with these contents, which was
// read in the version seen.
func (m *Manager) RemoveUnchanged(ctx context.Context, seen *lookup.Volume, contents tree.Hash) (*lookup.Volume, error) {
	name := seen.Root.Name
	v, release, err := m.dealer.Change(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	if v.Newest != nil && (v.Root.Contents != contents || v.Root.Snapshots > seen.Root.Snapshots) {
		return nil, dealing.Conflictf("%q has a newer snapshot, so it was not removed", name)
	}
	if err := m.dealer.RequireReadable(v, name); err != nil {
		return nil, err
	}
	return m.removeClaimed(ctx, v)
}

// removeClaimed removes a volume that is in force, or has expired.
func (m *Manager) removeClaimed(ctx context.Context, v *lookup.Volume) (*lookup.Volume, error) {
	if !v.Live() {
		if err := m.dismiss(ctx, v, root.NodesOf(v.Root.Holders)); err != nil {
			return nil, err
		}
		return v, nil
	}
	if v.Locked() {
		return nil, v.LockedError("it cannot be removed")
	}
	err := m.dealer.RetryOnConflict(ctx, v, func(old *lookup.Volume) (err error) {
		v, _, err = m.dealer.Commit(ctx, m.dealer.Transfer(old), old, dealing.Draft{Salt: old.Salt, Root: old.Root}, true)
		return err
	})
	if err != nil {
		return nil, err
	}
	m.dealer.Memory.DropHints(v.ID.Alias)
	return v, nil
}

// removeUnreadable needs only the volume's deals, which the ledger shows in the clear.
func (m *Manager) removeUnreadable(ctx context.Context, id ledger.VolumeID, evenIfNewer bool) (*lookup.Volume, error) {
	v, release, err := m.dealer.ChangeAny(ctx, id)
	if err != nil {
		return nil, err
	}
	defer release()
	unreadable := m.dealer.CheckReadable(v)
	switch {
	case unreadable == nil:
		return nil, dealing.Conflictf("it changed in the meantime, so it was not removed")
	case v.NeedsUpgrade() && !evenIfNewer:
		return nil, unreadable
	case v.Locked():
		return nil, v.LockedError("it cannot be removed")
	case v.Live():
		v, _, err = m.dealer.Commit(ctx, m.dealer.Transfer(v), v, dealing.Draft{Root: v.Root}, true)
	default:
		err = m.dismiss(ctx, v, formerHolders(v))
	}
	if err != nil {
		return nil, err
	}
	m.dealer.Memory.DropHints(id.Alias)
	return v, nil
}

// formerHolders lists every node whose deal ran out, for an expired volume whose root does not open.
func formerHolders(v *lookup.Volume) (nodes []ledger.Identity) {
	for _, deal := range v.Ended {
		if !deal.Terms.Closes() {
			nodes = append(nodes, deal.Terms.Provider)
		}
	}
	return root.NodesOf(nodes)
}

// dismiss has these nodes free what they have kept of an expired volume, and makes the home stop warning of it.
func (m *Manager) dismiss(ctx context.Context, v *lookup.Volume, nodes []ledger.Identity) error {
	keys, err := m.dealer.Owner.KeysOf(&v.Newest.Terms)
	if err != nil {
		return err
	}
	t := m.dealer.Transfer(v)
	errs := parallel.Try(len(nodes), len(nodes), func(i int) error {
		for _, access := range keys.Shelves {
			if _, err := transfer.Call(ctx, t, nodes[i], p2p.MethodRelease, access); err != nil {
				return transfer.NodeError(nodes[i], err)
			}
		}
		return nil
	})
	failures := slices.DeleteFunc(errs, func(err error) bool { return err == nil })
	keptUntil := m.dealer.KeptUntil(v)
	if len(failures) > 0 && ctx.Err() == nil && v.Head.Size <= keptUntil {
		m.dealer.Notify("warning: %s may keep chunks until about %s (%v); if those suffice, shares go on working and another home can revive the volume",
			units.Count(len(failures), "storage node"), units.Date(v.Head.Estimate(keptUntil)), parallel.First(failures))
	}
	if _, err := m.discardLeftovers(ctx, v); err != nil {
		return err
	}
	return m.dealer.Dismiss(v)
}

// removeUnfinished is Remove for a name that is not stored, which a put may have failed under.
func (m *Manager) removeUnfinished(ctx context.Context, v *lookup.Volume, name string) error {
	found, err := m.discardLeftovers(ctx, v)
	if err != nil {
		return err
	}
	if !found {
		return m.dealer.Unknown(v, name)
	}
	m.dealer.Memory.DropHints(v.ID.Alias)
	return nil
}

// discardLeftovers frees the leftovers of a volume that has no deal, on every node. It reports whether any was known.
func (m *Manager) discardLeftovers(ctx context.Context, v *lookup.Volume) (found bool, err error) {
	// Only these nodes are known to have any. The others are asked since the journal may be gone.
	var holders []ledger.Identity
	header, _ := journal.Read(m.dealer.Memory.Path(v.ID.Alias, memory.JournalHint))
	if header != nil && header.HoldsFor(v) {
		holders = root.NodesOf(header.Holders)
	}
	nodes := slices.Clone(holders)
	for _, peer := range m.dealer.Host.Find(ctx, p2p.RoleStorage) {
		nodes = append(nodes, peer.ID)
	}
	t := m.dealer.Transfer(v)
	t.ReclaimLeftovers(v)
	freed, errs := t.DiscardAll(ctx, root.NodesOf(nodes))
	if ctx.Err() != nil {
		return false, ctx.Err()
	}
	for _, err := range errs[:len(holders)] {
		if err != nil {
			m.dealer.Notify("warning: %v, so it keeps what the unfinished put sent for up to a day", err)
		}
	}
	return freed > 0 || len(holders) > 0, nil
}
