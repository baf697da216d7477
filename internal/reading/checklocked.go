package reading

import (
	"context"
	"errors"
	"maps"
	"path"
	"runtime"
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// A brokenPath is one that a version cannot restore. The empty path is the snapshot's top.
type brokenPath struct {
	path string
	hole error
}

// brokenPaths has those of each snapshot, by its ID.
type brokenPaths map[string][]brokenPath

// A lockedCheck checks every snapshot that a lock keeps.
//
// Each is first checked in the last version that lists it, so that snapshots share the work. A restore also tries
// the version that made the snapshot, and the newest. A path is damaged only if all three fail on it.
// Throughout, a nil version stands for the newest.
type lockedCheck struct {
	listed *History // has the snapshots, and the versions that list them
	fresh  *History // the newest version, with nothing cached
	survey *chunkSurvey
	how    history.Checking
	total  history.Checked
}

func (k *lockedCheck) run(ctx context.Context) (history.Checked, error) {
	defer runtime.KeepAlive(k.fresh) // its cache goes with it
	// A blob that one version fails to serve is no loss yet.
	noteUnread, unread := k.how.Unread, map[snapshot.ID]error{}
	k.how.Unread = func(id snapshot.ID, hole error) { unread[id] = hole }
	inNewest := map[string]bool{}
	for _, s := range k.fresh.Opened.Catalog.Snapshots {
		inNewest[s.ID()] = true
	}
	last := func(id string) *lookup.LockedVersion {
		if inNewest[id] {
			return nil
		}
		return k.listed.locked[id].last.version
	}
	first := func(id string) *lookup.LockedVersion { return k.listed.locked[id].first.version }
	newest := func(string) *lookup.LockedVersion { return nil }

	broken, err := k.checkEach(ctx, k.listed.Snapshots, last)
	if err != nil {
		return k.total, err
	}
	checked := k.total
	k.how.Share, k.how.Progress = 0, func(_, _ uint64) {}
	k.how.Suspects = slices.Collect(maps.Keys(unread))
	for _, other := range []func(string) *lookup.LockedVersion{first, newest} {
		doubtful := slices.DeleteFunc(slices.Clone(k.listed.Snapshots), func(s snapshot.Snapshot) bool {
			return len(broken[s.ID()]) == 0 || other(s.ID()) == last(s.ID())
		})
		again, err := k.checkEach(ctx, doubtful, other)
		if err != nil {
			return checked, err
		}
		for _, s := range doubtful {
			broken[s.ID()] = brokenInBoth(broken[s.ID()], again[s.ID()])
		}
	}
	if k.report(broken) > 0 && noteUnread != nil {
		for id, hole := range unread {
			noteUnread(id, hole)
		}
	}
	return checked, nil
}

// report passes the broken paths on, in the order of the snapshots, and counts them.
func (k *lockedCheck) report(broken brokenPaths) (count int) {
	for i := range k.listed.Snapshots {
		s := &k.listed.Snapshots[i]
		for _, b := range broken[s.ID()] {
			k.how.Report(s, b.path, b.hole)
			count++
		}
	}
	return count
}

// checkEach checks each snapshot in the version that versionOf gives for its ID.
func (k *lockedCheck) checkEach(
	ctx context.Context, snapshots []snapshot.Snapshot, versionOf func(id string) *lookup.LockedVersion,
) (brokenPaths, error) {
	groups := map[*lookup.LockedVersion][]snapshot.Snapshot{}
	for _, s := range snapshots {
		version := versionOf(s.ID())
		groups[version] = append(groups[version], s)
	}
	broken := brokenPaths{}
	for version, group := range groups {
		err := k.checkIn(ctx, version, group, broken)
		if err == nil {
			continue
		}
		if !isVersionsFault(err) {
			return nil, err
		}
		if !stripe.IsHole(err) {
			err = stripe.Lost(err)
		}
		for _, s := range group {
			broken[s.ID()] = []brokenPath{{"", err}}
		}
	}
	return broken, nil
}

func (k *lockedCheck) checkIn(
	ctx context.Context, version *lookup.LockedVersion, snapshots []snapshot.Snapshot, broken brokenPaths,
) (err error) {
	r, v, opened := k.fresh.reader, k.fresh.Volume, k.fresh.Opened
	if version != nil {
		fetcher := r.dealer.Transfer(v).LockedFetcher(version, version.Root.Holders, v.Missing)
		v = version.Volume
		opened, err = r.OpenVersion(ctx, v, fetcher, k.fresh.cache)
		if err != nil {
			return err
		}
	}
	how := k.how
	how.Report = func(s *snapshot.Snapshot, path string, hole error) {
		broken[s.ID()] = append(broken[s.ID()], brokenPath{path, hole})
	}
	how.Damage, err = k.survey.damage(ctx, v.Root.Holders, opened.Store)
	if err != nil {
		return err
	}
	part := *opened
	part.Catalog.Snapshots = snapshots
	if version == nil {
		part.Blobs = k.withHiddenFolders(part.Blobs, snapshots)
	}
	checked, err := part.Check(ctx, how)
	k.total.Blobs += checked.Blobs
	k.total.Read += checked.Read
	k.total.ReadBytes += checked.ReadBytes
	return err
}

// withHiddenFolders lets the newest version list the folders of snapshots that it hides. A put may have stored
// their files again, in folders that differ.
func (k *lockedCheck) withHiddenFolders(blobs snapshot.Source, snapshots []snapshot.Snapshot) snapshot.Source {
	added := map[*lookup.LockedVersion]bool{}
	for _, s := range snapshots {
		last := k.listed.locked[s.ID()].last
		if last.version != nil && !added[last.version] {
			added[last.version] = true
			blobs = history.Fallback{First: blobs, Second: last.blobs}
		}
	}
	return blobs
}

// isVersionsFault reports a failure that says nothing of a lock's other versions. A thief may have written this one.
func isVersionsFault(err error) bool {
	for _, general := range []error{context.Canceled, context.DeadlineExceeded, transfer.ErrOffline, stripe.ErrSuperseded} {
		if errors.Is(err, general) {
			return stripe.IsHole(err)
		}
	}
	return true
}

// brokenInBoth returns the paths that neither of two versions restores. A broken folder stands for all below it.
func brokenInBoth(a, b []brokenPath) (both []brokenPath) {
	named := map[string]bool{}
	add := func(candidates, others []brokenPath) {
		holes := map[string]error{}
		for _, other := range others {
			holes[other.path] = other.hole
		}
		for _, candidate := range candidates {
			hole := holeAtOrAbove(holes, candidate.path)
			if hole == nil || named[candidate.path] {
				continue
			}
			// It is not lost for good while either version may come back.
			if !stripe.IsFinal(hole) {
				candidate.hole = hole
			}
			named[candidate.path] = true
			both = append(both, candidate)
		}
	}
	add(a, b)
	add(b, a)
	return both
}

func holeAtOrAbove(holes map[string]error, at string) error {
	for ; at != "" && at != "." && at != "/"; at = path.Dir(at) {
		if holes[at] != nil {
			return holes[at]
		}
	}
	return holes[""]
}
