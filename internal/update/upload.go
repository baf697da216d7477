package update

import (
	"context"
	"errors"

	"github.com/storna/storna/internal/journal"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
)

// An upload is a plan's chunks on their way to the nodes. It ends with finish or abort, and must then be closed.
type upload struct {
	*plan
	// ctx ends if the nodes stop taking chunks.
	ctx          context.Context
	journal      *journal.Journal
	uploader     *transfer.Uploader
	stopRenewing func()

	// lacking is what the nodes lack of the chunks that it builds on.
	lacking transfer.Holdings
	// unchecked has the chunks that it builds on, and that only a spot check has covered.
	unchecked stripe.Set
	uploaded  uint64
	admitted  bool
}

// A base is what the next snapshot is built on, as the nodes were found to have it.
type base struct {
	// atRest says that the source is known to give the newest snapshot, and that this is whole.
	atRest bool
	// lostStripes says that some were gone for good, and have left the table.
	lostStripes bool
	// resumed says that stripes of a cut-off put were taken up.
	resumed bool
}

// A version is what an upload has stored. Its top is in the plan's root.
type version struct {
	// isNew is false if the volume's chunks are just as they were.
	isNew       bool
	lostStripes bool
}

// startUpload has the nodes check what the update builds on, mends that, and takes up what a cut-off put sent.
func (p *plan) startUpload(ctx context.Context, atRest bool) (*upload, base, error) {
	up := &upload{plan: p}
	if err := up.startJournal(); err != nil {
		return nil, base{}, err
	}
	up.stopRenewing = p.upkeep.KeepTerm(ctx, p.old, p.root.Term)
	b := base{atRest: atRest && p.reuses && !p.next.Newest().Damaged}
	var err error
	up.lacking, err = up.survey(ctx, b.atRest)
	if err != nil {
		up.stopRenewing()
		up.close()
		return nil, b, err
	}
	up.uploader = p.newUploader(ctx)
	up.ctx = up.uploader.Context()
	p.next.Store.Attach(up.uploader, up.journal.AddStripe)
	p.next.Log.Placed = up.journal.AddBlob
	b.lostStripes, err = up.mendStored()
	if err == nil {
		b.resumed, err = up.journal.Resume(up.ctx, p.next.Store, p.next.Log, up.isRestorable)
	}
	if err != nil {
		err = up.abort(err)
		up.close()
		return nil, b, err
	}
	b.atRest = b.atRest && !b.lostStripes
	return up, b, nil
}

func (up *upload) startJournal() (err error) {
	header := journal.Header{
		Salt: up.salt, Data: up.root.Data, Holders: up.root.Holders, Version: up.old.Version(),
		Shelf: up.chunkShelf(), First: up.next.Store.Next(stripe.Once),
	}
	if up.old.Live() {
		header.Mark = up.old.Root.Mark()
	}
	up.journal, err = journal.Start(up.journalPath(), header)
	if err != nil {
		return err
	}
	up.transfer.Reclaim.Resumed = resumedChunks{up.journal, up.next.Store.Code(), up.root.Holders}
	return nil
}

// close removes the journal if the ledger has all that it lists, and otherwise leaves it for a rerun.
func (up *upload) close() { up.journal.Close(up.admitted) }

// finish stores the rest of a change, and waits until the nodes have all of it.
func (up *upload) finish(c *change) (version, error) {
	err := up.checkReused()
	var isNew bool
	if err == nil {
		isNew, err = up.storeTop(c)
	}
	return version{isNew: isNew, lostStripes: c.base.lostStripes}, up.endSending(err)
}

// abort stops the sending. It returns cause, or the node's failure that was behind it.
func (up *upload) abort(cause error) error { return up.endSending(cause) }

// endSending sees the sending through if cause is nil, and otherwise stops it.
func (up *upload) endSending(cause error) error {
	defer up.stopRenewing()
	err := up.uploader.Finish(cause)
	_ = up.next.Store.Collect() // so that the journal has all that was sent; without that, a rerun only sends more
	for _, node := range up.uploader.Down()[len(up.down):] {
		up.dealer.Notify("storage node %s stopped answering, so the upload went on without it", node.Short())
	}
	up.down, up.uploaded = up.uploader.Down(), up.uploader.Uploaded()
	return err
}

// storeTop carries the history over, prunes, and stores the new top. It reports false if the old top still serves.
func (up *upload) storeTop(c *change) (isNew bool, err error) {
	hasGarbage := c.hasGarbage() || up.unlocks
	if !up.reuses && up.before != nil {
		copiedTooMuch, err := up.carry(up.ctx)
		if err != nil {
			return false, err
		}
		hasGarbage = hasGarbage || copiedTooMuch
	}
	damaged := damagedIDs(up.next.Catalog.Snapshots)
	// Blobs of a damaged snapshot may have come back with this source.
	mayHeal := len(damaged) > 0 && up.next.Log.Grew()
	damageMayDiffer := c.base.lostStripes || mayHeal
	if up.reuses && !up.changesCatalog(c) && !damageMayDiffer {
		up.root.Top = up.old.Root.Top
		return false, nil
	}
	if err := up.settleResumed(); err != nil {
		return false, err
	}
	if err := up.pruneIfDue(hasGarbage, damageMayDiffer); err != nil {
		return false, err
	}
	if (up.hasSource() || c.madeSnapshot) && up.next.Newest().Damaged {
		return false, errors.New("the new snapshot would lack some of its files, so it was not stored; run put again with --reread")
	}
	up.noteDamage(damaged)
	up.root.Top, err = up.next.Commit(up.ctx)
	return true, err
}

// changesCatalog reports whether the volume needs a new top even if none of its chunks has changed.
func (p *plan) changesCatalog(c *change) bool {
	return c.madeSnapshot || c.amended || c.forgotten > 0 || p.newPolicy || p.unlocks
}

// pruneIfDue frees what no snapshot needs. A prune also marks the snapshots that are damaged, and under a lock does only that.
func (up *upload) pruneIfDue(hasGarbage, damageMayDiffer bool) error {
	// This keeps each deal well within the ledger's limit, and the head small.
	mostRanges := min(int(up.dealer.Genesis.Limits.Ranges)/2, 8192) / columnsEach(up.root.Holders)
	scattered, err := up.next.Store.Scattered(mostRanges)
	if err != nil {
		return err
	}
	canFree := (hasGarbage || scattered) && !up.next.Store.Retains()
	if !canFree && !damageMayDiffer {
		return nil
	}
	return up.next.Prune(up.ctx, mostRanges)
}
