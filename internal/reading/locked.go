package reading

import (
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/lookup"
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

// Whole opens all of a volume's snapshots. It does not take a locked volume's newest version at its word, since a thief may have written that.
func (r *Reader) Whole(ctx context.Context, v *lookup.Volume, owned bool) (*History, error) {
	if !v.KeepsVersions() {
		return r.openWithWarning(ctx, v, owned)
	}
	var shared *stripe.Key
	if !owned {
		shared = &v.Key
	}
	versions, listErr := r.dealer.LockedVersions(ctx, v.ID, shared)
	return r.lockedHistory(ctx, v, owned, versions, listErr)
}

// A lockGap stands for snapshots that a lock keeps, and that a history may lack.
type lockGap struct {
	version *lookup.LockedVersion // the one that cannot be read, or nil if not all could be listed
	err     error
}

// wasStored reports whether a deal lists any chunk of a version's top. A thief can point at one that never existed.
func wasStored(v *lookup.LockedVersion, deals []*ledger.Deal) bool {
	for _, top := range v.Root.Top.Copies {
		for column := range v.Root.Holders {
			listsChunk := func(deal *ledger.Deal) bool { return deal.Labels.Contains(top.Label(column)) }
			if slices.ContainsFunc(deals, listsChunk) {
				return true
			}
		}
	}
	return false
}

// isBridged reports whether later versions have carried on the snapshots of one that cannot be read. That version's
// summary says how many it had, and what the last of them holds.
func (h *History) isBridged(gap lockGap) bool {
	summary := gap.version.Root.Summary
	if summary.Snapshots == 0 || summary.Snapshots > uint64(len(h.Snapshots)) {
		return false
	}
	return h.Snapshots[summary.Snapshots-1].Root.Sum() == summary.Contents
}

// A lockedSource is a version that lists a snapshot. The zero value is the newest version.
type lockedSource struct {
	version *lookup.LockedVersion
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
// listErr says why the list of versions broke off, if it did. The history then has a gap, which fails a check.
func (r *Reader) lockedHistory(
	ctx context.Context, newest *lookup.Volume, owned bool, versions []*lookup.LockedVersion, listErr error,
) (*History, error) {
	if listErr != nil && ctx.Err() == nil {
		r.dealer.Notify("warning: not all versions that the lock of %q keeps could be listed: %v", newest.Root.Name, listErr)
	}
	h, err := r.openLastReadable(ctx, newest, owned, versions)
	if err != nil {
		return nil, err
	}
	h.Snapshots, h.locked = nil, map[string]lockedSnapshot{}
	read := h.listVersions(ctx, newest, versions)
	h.list(h.Opened.Catalog.Snapshots, lockedSnapshot{admitted: h.Volume.Head.Time})
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	h.gaps = slices.DeleteFunc(h.gaps, h.isBridged)
	if listErr != nil {
		h.gaps = append(h.gaps, lockGap{err: listErr})
	}
	name := h.Volume.Root.Name
	if unread := len(versions) - read; unread > 0 {
		r.dealer.Notify("warning: %s that the lock of %q keeps cannot be read now", units.Count(unread, "version"), name)
	}
	if hidden := len(h.Snapshots) - len(h.Opened.Catalog.Snapshots); hidden > 0 {
		r.dealer.Notify("warning: someone with your key has tried to drop %s of %q; "+
			"restore what you need before its lock ends, and store it under a new key", units.Count(hidden, "snapshot"), name)
	}
	return h, nil
}

// openLastReadable opens the newest version or, failing that, the last one of the lock that opens.
func (r *Reader) openLastReadable(ctx context.Context, newest *lookup.Volume, owned bool, versions []*lookup.LockedVersion) (*History, error) {
	h, newestErr := r.open(ctx, newest, owned)
	if newestErr == nil {
		return h, nil
	}
	for _, version := range slices.Backward(versions) {
		if ctx.Err() != nil {
			break
		}
		for _, holders := range [][]ledger.Identity{version.Root.Holders, version.Origins} {
			v := *version.Volume
			v.Root = new(*v.Root)
			v.Root.Holders = holders
			if earlier, err := r.open(ctx, &v, owned); err == nil {
				r.dealer.Notify("warning: the newest version of %q cannot be read (%v), so this is version %d, which its lock keeps",
					v.Root.Name, newestErr, v.Version())
				return earlier, nil
			}
		}
	}
	return nil, newestErr
}

// listVersions adds the snapshots of a lock's versions, and a gap for each that was stored and cannot be read.
// It returns how many versions it could read.
func (h *History) listVersions(ctx context.Context, newest *lookup.Volume, versions []*lookup.LockedVersion) (read int) {
	t := h.reader.dealer.Transfer(newest)
	for batch := range slices.Chunk(versions, lockedAtOnce) {
		catalogs := make([][]snapshot.Snapshot, len(batch))
		sources := make([]snapshot.Source, len(batch))
		errs := parallel.Try(len(batch), len(batch), func(i int) (err error) {
			catalogs[i], sources[i], err = h.openLocked(ctx, t, batch[i], newest.Missing)
			return err
		})
		for i, v := range batch {
			if errs[i] != nil && wasStored(v, newest.Deals) {
				h.gaps = append(h.gaps, lockGap{v, errs[i]})
			}
			if catalogs[i] == nil {
				continue
			}
			source := lockedSource{v, sources[i]}
			where := lockedSnapshot{first: source, last: source}
			if v != versions[0] {
				where.admitted = v.Admitted
			}
			h.list(catalogs[i], where)
			read++
		}
		if len(h.Snapshots) > snapshot.MaxSnapshots {
			break
		}
	}
	return read
}

func (h *History) list(snapshots []snapshot.Snapshot, where lockedSnapshot) {
	for _, s := range snapshots {
		if known, listed := h.locked[s.ID()]; listed {
			h.Snapshots[known.place].Damaged = s.Damaged
			known.last = where.last
			h.locked[s.ID()] = known
		} else {
			where.place = len(h.Snapshots)
			h.locked[s.ID()], h.Snapshots = where, append(h.Snapshots, s)
		}
	}
}

// openLocked returns a version's snapshots. If a read fails, it does without the nodes that came later, since a thief
// may have chosen those.
func (h *History) openLocked(
	ctx context.Context, t *transfer.Transfer, v *lookup.LockedVersion, failing []ledger.Identity,
) ([]snapshot.Snapshot, snapshot.Source, error) {
	r, cache := h.reader, h.cache
	from := func(holders []ledger.Identity) *history.Lazy {
		return &history.Lazy{Open: func(ctx context.Context) (*history.History, error) {
			return r.OpenVersion(ctx, v.Volume, t.LockedFetcher(v, holders, failing), cache)
		}}
	}
	now := from(v.Root.Holders)
	opened, err := now.Open(ctx)
	var blobs snapshot.Source = now
	if !slices.Equal(v.Origins, v.Root.Holders) {
		origins := from(v.Origins)
		blobs = history.Fallback{First: now, Second: origins}
		if err != nil {
			opened, err = openInstead(ctx, origins, err)
		}
	}
	if err != nil {
		return nil, nil, err
	}
	return opened.Catalog.Snapshots, blobs, nil
}

// openInstead opens a version from the nodes that had it first. It is not lost for good while either those or its
// present holders, who gave the failure, may come back.
func openInstead(ctx context.Context, origins *history.Lazy, failure error) (*history.History, error) {
	opened, err := origins.Open(ctx)
	if err != nil && !stripe.IsFinal(failure) {
		return nil, failure
	}
	return opened, err
}

// backdated reports a snapshot that the ledger did not have by a time, whatever it says itself.
func (h *History) backdated(s *snapshot.Snapshot, by time.Time) bool {
	return h.locked[s.ID()].admitted.After(by.Add(h.reader.dealer.Genesis.Patience()))
}
