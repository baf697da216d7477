package client

import (
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// lockedAtOnce is how many of a locked volume's versions are opened side by side.
const lockedAtOnce = 8

// wholeHistory does not take a locked volume's newest version at its word, since a thief may have written that.
func (c *Client) wholeHistory(ctx context.Context, v *volume, owned bool) (*History, error) {
	if !v.KeepsVersions() {
		return c.historyWithWarning(ctx, v, owned)
	}
	var shared *stripe.Key
	if !owned {
		shared = &v.Key
	}
	versions, err := c.dealer.LockedVersions(ctx, v.ID, shared)
	if err != nil && ctx.Err() == nil {
		c.notify("warning: not all versions that the lock of %q keeps could be listed: %v", v.Root.Name, err)
	}
	return c.lockedHistory(ctx, v, owned, versions)
}

// A lockedSource is a version that lists a snapshot. The zero value is the newest version.
type lockedSource struct {
	version *dealing.LockedVersion
	blobs   snapshot.Source
}

// A lockedSnapshot is where the ledger shows one.
type lockedSnapshot struct {
	place    int
	admitted time.Time // zero if it is older than the lock
	// first is the version that made it, and last the latest that lists it, which may have had lost files put again.
	first, last lockedSource
}

// lockedHistory lists each snapshot in the ledger's order, and reads it from the version that made it.
func (c *Client) lockedHistory(ctx context.Context, newest *volume, owned bool, versions []*dealing.LockedVersion) (*History, error) {
	h, err := c.history(ctx, newest, owned)
	for i := len(versions) - 1; err != nil && i >= 0 && ctx.Err() == nil; i-- {
		v := *versions[i].Volume
		for _, holders := range [][]ledger.Identity{v.Root.Holders, versions[i].Origins} {
			v.Root = new(*v.Root)
			v.Root.Holders = holders
			if earlier, failed := c.history(ctx, &v, owned); failed == nil {
				c.notify("warning: the newest version of %q cannot be read (%v), so this is version %d, which its lock keeps", v.Root.Name, err, v.Version())
				h, err = earlier, nil
				break
			}
		}
	}
	if err != nil {
		return nil, err
	}
	h.snapshots, h.locked = nil, map[string]lockedSnapshot{}
	t, unread := c.dealer.Transfer(newest), len(versions)
	for some := range slices.Chunk(versions, lockedAtOnce) {
		catalogs, sources := make([][]snapshot.Snapshot, len(some)), make([]snapshot.Source, len(some))
		parallel.Each(len(some), len(some), func(i int) { catalogs[i], sources[i] = h.openLocked(ctx, t, some[i], newest.Missing) })
		for i, v := range some {
			if catalogs[i] != nil {
				source := lockedSource{v, sources[i]}
				where := lockedSnapshot{first: source, last: source, admitted: v.Admitted}
				if v == versions[0] {
					where.admitted = time.Time{}
				}
				h.list(catalogs[i], where)
				unread--
			}
		}
		if len(h.snapshots) > snapshot.MaxSnapshots {
			break
		}
	}
	if h.list(h.opened.Catalog.Snapshots, lockedSnapshot{admitted: h.volume.Head.Time}); ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if unread > 0 {
		c.notify("warning: %s that the lock of %q keeps cannot be read now", units.Count(unread, "version"), h.volume.Root.Name)
	}
	if hidden := len(h.snapshots) - len(h.opened.Catalog.Snapshots); hidden > 0 {
		c.notify("warning: someone with your key has tried to drop %s of %q; restore what you need before its lock ends, and store it under a new key",
			units.Count(hidden, "snapshot"), h.volume.Root.Name)
	}
	return h, nil
}

func (h *History) list(snapshots []snapshot.Snapshot, where lockedSnapshot) {
	for _, s := range snapshots {
		if known, listed := h.locked[s.ID()]; listed {
			h.snapshots[known.place].Damaged = s.Damaged
			known.last = where.last
			h.locked[s.ID()] = known
		} else {
			where.place = len(h.snapshots)
			h.locked[s.ID()], h.snapshots = where, append(h.snapshots, s)
		}
	}
}

// openLocked returns a version's snapshots, or nil. If a read fails, it does without the nodes that came later, since a thief may have chosen those.
func (h *History) openLocked(ctx context.Context, t *transfer.Transfer, v *dealing.LockedVersion, failing []ledger.Identity) ([]snapshot.Snapshot, snapshot.Source) {
	c, cache := h.client, h.cache
	from := func(holders []ledger.Identity) *history.Lazy {
		return &history.Lazy{Open: func(ctx context.Context) (*history.History, error) {
			return history.Open(ctx, c.versionOf(v.Volume, v.Fetcher(t, holders, failing), cache))
		}}
	}
	now := from(v.Root.Holders)
	opened, err := now.Open(ctx)
	var blobs snapshot.Source = now
	if origins := from(v.Origins); !slices.Equal(v.Origins, v.Root.Holders) {
		if blobs = (history.Fallback{First: now, Second: origins}); err != nil {
			opened, err = origins.Open(ctx)
		}
	}
	if err != nil {
		return nil, nil
	}
	return opened.Catalog.Snapshots, blobs
}

// backdated reports a snapshot that the ledger did not have by a time, whatever it says itself.
func (h *History) backdated(s *snapshot.Snapshot, by time.Time) bool {
	return h.locked[s.ID()].admitted.After(by.Add(h.client.genesis.Patience()))
}
