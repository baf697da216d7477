package update

import (
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// A change is what an update has done to the next version's catalog.
type change struct {
	base    base
	listing folder.Listing
	changes *Changes
	// madeSnapshot says that the source differs from the newest snapshot, and amended that only what it left out does.
	madeSnapshot, amended bool
	forgotten             int
}

// hasGarbage reports whether some blobs may be of no use.
func (c *change) hasGarbage() bool { return c.base.resumed || c.listing.Torn || c.forgotten > 0 }

// read stores the source's blobs, makes a snapshot of them, and applies the volume's policy.
func (p *plan) read(ctx context.Context, from Source, b base) (*change, error) {
	c := &change{base: b}
	var err error
	c.listing, err = p.readTree(ctx, from, b)
	if err != nil {
		return nil, err
	}
	c.changes, err = p.compare(ctx, from, c.listing)
	if err != nil {
		return nil, err
	}
	newest := p.next.Newest()
	switch {
	case newest == nil || newest.Root.Sum() != c.listing.Root.Sum():
		c.madeSnapshot = true
		err = p.addSnapshot(ctx, from, c.listing)
	case p.hasSource() && !b.atRest:
		c.amended, err = p.amend(ctx, newest, from, c.listing)
	}
	if err != nil {
		return nil, err
	}
	if !p.old.Locked() {
		catalog := &p.next.Catalog
		c.forgotten = p.keepOnly(catalog.Policy.Keep(catalog.Snapshots, p.ledgerTime(p.old.Head).Cutoff()))
	}
	return c, nil
}

// readTree lets the source take over files from the newest snapshot, if every blob of that is known to be stored.
func (p *plan) readTree(ctx context.Context, from Source, b base) (folder.Listing, error) {
	var parent *snapshot.Entry
	switch newest := p.next.Newest(); {
	case newest == nil:
	case b.atRest:
		return folder.Listing{Root: newest.Root}, nil
	case p.reuses && !b.lostStripes && !newest.Damaged:
		parent = &newest.Root
	case p.kind == editKind:
		return folder.Listing{}, fault.Inputf("only a put can convert volume %q, rewrite it, or change its layout or scheme", p.name)
	}
	return from.read(ctx, p.newWriter(), p.next.Reader(), parent)
}

func (p *plan) addSnapshot(ctx context.Context, from Source, read folder.Listing) (err error) {
	next := snapshot.Snapshot{Root: read.Root, Source: []byte(from.name()), Partial: len(read.Problems) > 0}
	if newest := p.next.Newest(); newest != nil && p.kind == editKind {
		// Whatever the newest snapshot lacks of its source is still lacking.
		next.Partial, next.Omissions = newest.Partial, newest.Omissions
	} else {
		next.Omissions, err = read.Omissions.Store(ctx, p.newWriter())
		if err != nil {
			return err
		}
	}
	clock := p.dealer.Now()
	p.next.Catalog.Append(next, clock, p.dateBounds(ctx, clock))
	return nil
}

// amend adds to a snapshot's record what a later put of the same tree has left out. It takes nothing
// away, since that put may be of a restored copy, which lacks all that the first left out.
func (p *plan) amend(ctx context.Context, s *snapshot.Snapshot, from Source, read folder.Listing) (amended bool, err error) {
	omissions := read.Omissions
	switch {
	case len(s.Omissions) > 0:
		blobs := history.Either{First: p.next.Log, Second: p.before.Blobs}
		known, err := folder.ReadOmissions(ctx, snapshot.NewReader(blobs), &s.Omissions[0])
		if err == nil {
			omissions = known.Union(omissions)
		} else if !stripe.IsFinal(err) {
			return false, err
		}
	case string(s.Source) == from.name():
		s.Partial = s.Partial || len(read.Problems) > 0
	default:
		return false, nil // a put from another place says nothing about this one
	}
	stored, err := omissions.Store(ctx, p.newWriter())
	if err != nil {
		return false, err
	}
	isSame := slices.EqualFunc(s.Omissions, stored, func(a, b snapshot.Entry) bool { return a.Sum() == b.Sum() })
	s.Omissions = stored
	return !isSame, nil
}

// dateBounds returns the bounds for a snapshot's date. It asks the ledger again only if the head at hand does not
// admit the clock, as after a long upload.
func (p *plan) dateBounds(ctx context.Context, clock time.Time) snapshot.LedgerTime {
	now := p.ledgerTime(p.old.Head)
	if now.Admits(clock) {
		return now
	}
	// Without a newer head the snapshot is only dated a little early.
	if reader, err := p.dealer.Read(ctx); err == nil {
		return p.ledgerTime(reader.Head())
	}
	return now
}
