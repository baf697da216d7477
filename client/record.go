package client

import (
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// record makes a snapshot of what was read, unless the newest has this very tree. It reports whether it made one.
func (u *update) record(ctx context.Context, from source, read folder.Listing) (made bool, err error) {
	newest := u.next.Newest()
	hasReadSource := !u.atRest && !from.edits
	if newest != nil && newest.Root.Sum() == read.Root.Sum() {
		if hasReadSource {
			err = u.amend(ctx, newest, from, read)
		}
		return false, err
	}
	next := snapshot.Snapshot{Root: read.Root, Source: []byte(from.name), Partial: len(read.Problems) > 0}
	if newest != nil && !hasReadSource {
		// Whatever the newest snapshot lacks of its source is still lacking.
		next.Partial, next.Omissions = newest.Partial, newest.Omissions
	} else if next.Omissions, err = read.Omissions.Store(ctx, history.NewWriter(u.next.Log, u.key)); err != nil {
		return false, err
	}
	clock := u.networkTime()
	u.next.Catalog.Append(next, clock, u.dateBounds(ctx, clock))
	u.changed, u.fresh = true, true
	return true, nil
}

// amend adds to a snapshot's record what a later put of the same tree has left out. It takes nothing
// away, since that put may be of a restored copy, which lacks all that the first left out.
func (u *update) amend(ctx context.Context, s *snapshot.Snapshot, from source, read folder.Listing) error {
	omissions := read.Omissions
	switch {
	case len(s.Omissions) > 0:
		blobs := history.Either{First: u.next.Log, Second: u.before.Blobs}
		known, err := folder.ReadOmissions(ctx, snapshot.NewReader(blobs), &s.Omissions[0])
		if err == nil {
			omissions = known.Union(omissions)
		} else if !stripe.IsFinal(err) {
			return err
		}
	case string(s.Source) == from.name:
		s.Partial = s.Partial || len(read.Problems) > 0
	default:
		return nil // a put from another place says nothing about this one
	}
	stored, err := omissions.Store(ctx, history.NewWriter(u.next.Log, u.key))
	if err != nil {
		return err
	}
	if !slices.EqualFunc(s.Omissions, stored, func(a, b snapshot.Entry) bool { return a.Sum() == b.Sum() }) {
		s.Omissions = stored
		u.changed = true
	}
	return nil
}

func (c *Client) ledgerTime(head *ledger.Head) snapshot.LedgerTime {
	return snapshot.LedgerTime{Sealed: head.Time.Local(), Period: c.genesis.Period(), Slack: c.genesis.Patience()}
}

// dateBounds returns the bounds for a snapshot's date. It asks the ledger again only if the head at hand does not
// admit the clock, as after a long upload.
func (u *update) dateBounds(ctx context.Context, clock time.Time) snapshot.LedgerTime {
	now := u.ledgerTime(u.old.Head)
	if now.Admits(clock) {
		return now
	}
	// Without a newer head the snapshot is only dated a little early.
	if head, err := u.Head(ctx); err == nil {
		return u.ledgerTime(head)
	}
	return now
}
