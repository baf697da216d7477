package client

import (
	"context"
	"slices"
	"time"

	"github.com/storna/storna/client/internal/folder"
	"github.com/storna/storna/client/internal/history"
	"github.com/storna/storna/client/internal/snapshot"
	"github.com/storna/storna/ledger"
)

// record makes a snapshot of what was read, unless the newest has this very tree. It reports whether it made one.
func (u *update) record(ctx context.Context, from source, read folder.Listing) (made bool, err error) {
	newest := u.next.Newest()
	next := snapshot.Snapshot{Root: read.Root, Source: []byte(from.name), Partial: len(read.Problems) > 0}
	if newest != nil && (u.atRest || from.edits) {
		// No source was read, so whatever the newest snapshot lacks of one is still lacking.
		next.Partial, next.Omissions = newest.Partial, newest.Omissions
	} else if next.Omissions, err = read.Omissions.Store(ctx, history.NewWriter(u.next.Log, u.key)); err != nil {
		return false, err
	}
	if newest != nil && newest.Root.Sum() == next.Root.Sum() {
		u.amend(newest, &next)
		return false, nil
	}
	clock := u.networkTime()
	u.next.Catalog.Append(next, clock, u.dateBounds(ctx, clock))
	u.changed, u.fresh = true, true
	return true, nil
}

// amend notes on a snapshot what a later put of the same tree has left out.
func (u *update) amend(s, again *snapshot.Snapshot) {
	// One that is known to have been complete stays so.
	wasComplete := !s.Partial && len(s.Omissions) > 0
	partial := again.Partial && !wasComplete
	sameOmissions := slices.EqualFunc(s.Omissions, again.Omissions, func(a, b snapshot.Entry) bool { return a.Sum() == b.Sum() })
	if partial != s.Partial || !sameOmissions {
		s.Partial, s.Omissions = partial, again.Omissions
		u.changed = true
	}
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
