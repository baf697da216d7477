package update

import (
	"bytes"
	"context"
	"iter"
	"path"
	"slices"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// Changes counts the files and links in which a put differs from the snapshot before.
type Changes struct {
	Added   uint64
	Changed uint64
	Removed uint64
}

// compare warns of what looks like an accident. It returns nil if the snapshot before could not be read.
func (p *plan) compare(ctx context.Context, from Source, read folder.Listing) (*Changes, error) {
	before, blobs := p.next.Newest(), p.next.Blobs
	switch {
	case before == nil && p.old.Live():
		return nil, nil
	case before == nil:
		return &Changes{Added: countFiles(&read.Root)}, nil
	case !p.reuses:
		blobs = history.Either{First: p.next.Log, Second: p.before.Blobs}
	}
	changes, dropped, err := p.count(snapshot.NewReader(blobs).Diff(ctx, &before.Root, &read.Root), read.Problems)
	if err != nil && !stripe.IsHole(err) || p.kind == editKind {
		return changes, err
	}
	fate := "the snapshot before stays, as " + before.ID()
	if !p.keepsNewest(len(read.Problems) > 0) {
		fate = "the volume's policy does not keep the snapshot before"
	} else if p.before.IsLegacy() {
		fate = "what it held stays as its first snapshot"
	}
	name, had := p.name, countFiles(&before.Root)
	if last := string(before.Source); last != "" && last != from.name() && before.Root.Sum() != read.Root.Sum() {
		p.dealer.Notify("warning: %q was last stored from %s, and will be replaced by %s; %s", name, last, from.name(), fate)
	}
	if read.Root.Size < before.Root.Size-before.Root.Size/2 || changes != nil && changes.Removed > had/2 {
		p.dealer.Notify("warning: most of %q is gone from the source: it had %s, %s, and now has %s, %s; %s", name,
			units.Count(had, "file"), units.Size(before.Root.Size), units.Count(countFiles(&read.Root), "file"), units.Size(read.Root.Size), fate)
	}
	if dropped > 0 {
		p.dealer.Notify("warning: what is left out includes %s that the snapshot before had, and this one does not", units.Count(dropped, "file"))
	}
	return changes, nil
}

// keepsNewest reports whether the newest snapshot will stay once this put has made another.
func (p *plan) keepsNewest(partial bool) bool {
	now := p.ledgerTime(p.old.Head)
	snapshots := append(slices.Clone(p.next.Catalog.Snapshots), snapshot.Snapshot{Nanos: uint64(now.Sealed.UnixNano()), Partial: partial})
	return p.old.Locked() || p.next.Catalog.Policy.Keep(snapshots, now.Cutoff())[len(snapshots)-2]
}

func countFiles(e *snapshot.Entry) uint64 {
	if e.Kind != snapshot.Folder {
		return 1
	}
	return e.Files + e.Links
}

// count also returns how many of the removed files lie at or below a problem.
func (p *plan) count(diff iter.Seq2[snapshot.Change, error], problems []folder.Problem) (changes *Changes, dropped uint64, err error) {
	unread := map[string]bool{}
	for _, problem := range problems {
		unread[problem.Path] = true
	}
	changes = &Changes{}
	for change, err := range diff {
		was, is := change.Old != nil && change.Old.Kind != snapshot.Folder, change.New != nil && change.New.Kind != snapshot.Folder
		switch {
		case err != nil:
			return nil, 0, err
		case was && is:
			if !p.before.IsLegacy() || differsInFormat1(change.Old, change.New) {
				changes.Changed++
			}
		case is:
			changes.Added++
		case was:
			changes.Removed++
			for at := change.Path; at != "." && len(unread) > 0; at = path.Dir(at) {
				if unread[at] {
					dropped++
				}
			}
		}
	}
	return changes, dropped, nil
}

// differsInFormat1 goes by what that format tells without a download. A stream has no time to tell by.
func differsInFormat1(old, next *snapshot.Entry) bool {
	return old.FileMode() != next.FileMode() || old.Size != next.Size || !old.Timed() || !old.Modified().Equal(next.Modified()) || !bytes.Equal(old.Target, next.Target)
}
