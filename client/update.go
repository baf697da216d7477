package client

import (
	"cmp"
	"context"
	"errors"

	"github.com/storna/storna/internal/journal"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// An update is one put, edit or forget under way.
type update struct {
	*Client
	transfer *transfer.Transfer
	old      *volume
	options  PutOptions
	// hasSource says that whatever the newest snapshot needs can be read again, and atRest that it need not be.
	hasSource, atRest  bool
	onlyForgets, edits bool

	// plan sets these.
	root    root.Root
	salt    root.Salt
	key     stripe.Key
	keys    *keyring.Keys
	down    []ledger.Identity
	before  *history.History  // nil if there is none, or it is given up
	held    transfer.Holdings // its labels, if they are to be reused
	next    *history.History  // before itself, if it reuses that
	reuses  bool
	journal *journal.Journal // nil in a dry run

	changed bool // the volume needs a new top
	fresh   bool // it has made a snapshot
	untidy  bool // some blobs may be of no use
	unlocks bool // it is the first since a lock ended
	lost    bool // some stripes were lost for good
	// lacks is what the survey found missing of the chunks that earlier attempts sent.
	lacks    transfer.Holdings
	uploaded uint64
	loss     historyLoss
	// unchecked has the chunks that it builds on, and that only a spot check has covered.
	unchecked stripe.Set
}

func (c *Client) newUpdate(t *transfer.Transfer, v *volume, name string, options PutOptions) *update {
	u := &update{Client: c, transfer: t, old: v, options: options}
	u.root.Name, u.root.Term = name, c.genesis.Slots(cmp.Or(options.Term, DefaultTerm))
	return u
}

// run makes and publishes the version that change leaves in u.next. size is about how many bytes it adds to a new volume.
func (u *update) run(ctx context.Context, size uint64, change func(context.Context) error) (info VolumeInfo, err error) {
	u.transfer.Reclaim = u.newReclaim(u.old)
	if err := u.plan(ctx, size); err != nil {
		return info, err
	}
	u.next.Log.Compression = compressions[u.options.Compression]
	if keep := u.options.Keep; keep != nil && *keep != u.next.Catalog.Policy {
		u.next.Catalog.Policy, u.changed = *keep, true
	}
	if u.options.DryRun {
		return u.rehearse(ctx, change)
	}
	if err := u.startJournal(); err != nil {
		return info, err
	}
	defer func() { u.journal.Close(err == nil && !u.options.NoWait) }()
	stop := u.keepTerm(ctx)
	err = u.upload(ctx, change)
	if stop(); err != nil {
		return info, err
	}
	err = u.dealer.Outlast(ctx, u.old, func(now *volume) (err error) {
		if err = u.follow(ctx, now); err == nil {
			info, err = u.publish(ctx)
		}
		return err
	})
	if err == nil {
		u.cache().Trim(u.next.Store.Chunks())
		u.discardLeftovers(ctx)
	}
	return info, err
}

func (u *update) cache() stripe.Cache { return u.cacheOf(u.old) }

func (u *update) rehearse(ctx context.Context, change func(context.Context) error) (VolumeInfo, error) {
	rehearsal := transfer.NewRehearsal(u.next.Store.Code())
	u.next.Store.Attach(rehearsal, nil)
	u.atRest = u.atRest && u.reuses
	err := change(ctx)
	if err == nil && u.changed {
		_, err = u.next.Commit(ctx)
	}
	if err != nil {
		return VolumeInfo{}, err
	}
	u.uploaded, u.root.Summary = rehearsal.Bytes, u.next.Summary(u.root.Name)
	info := u.infoOf(&u.root, u.keys.Scheme, u.old.Head, u.end(u.old))
	if info.State = Stored; u.old.Live() {
		present := u.describe(u.old)
		info.State, info.Version, info.Deals = present.State, present.Version, present.Deals
		info.setCustody(u.old.Custody(), u.old.Head)
	}
	return info, nil
}

func (u *update) upload(ctx context.Context, change func(context.Context) error) error {
	lacking, err := u.survey(ctx)
	if err != nil {
		return err
	}
	store := u.next.Store
	uploader := u.transfer.NewUploader(ctx, transfer.Target{Code: store.Code(), Keys: u.keys, Holders: u.root.Holders, Down: u.down, Allows: u.allows})
	store.Attach(uploader, u.journal.AddStripe)
	u.next.Log.Placed, ctx = u.journal.AddBlob, uploader.Context()
	err = u.mend(ctx, lacking, uploader)
	if err == nil {
		err = change(ctx)
	}
	if err == nil {
		err = u.checkReused(ctx)
	}
	if err == nil {
		err = u.complete(ctx, uploader)
	}
	err = uploader.Finish(err)
	_ = store.Collect() // so that the journal has all that was sent; without that, a rerun only sends more
	for _, node := range uploader.Down()[len(u.down):] {
		u.notify("storage node %s stopped answering, so the upload went on without it", node.Short())
	}
	u.down, u.uploaded = uploader.Down(), uploader.Uploaded()
	return err
}

// allows reports whether the update may go on without these nodes. One spare share must
// remain, and a deal that is left alone keeps its key, which all of a volume's must share.
func (u *update) allows(down []ledger.Identity) bool {
	return len(down) == 0 || u.root.Spare(down...) > 0 && (!u.old.Live() || u.keys.Match(&u.old.Newest.Terms))
}

// forget drops the snapshots that are not kept, and returns them.
func (u *update) forget(kept []bool) (forgotten []snapshot.Snapshot) {
	var rest []snapshot.Snapshot
	for i, s := range u.next.Catalog.Snapshots {
		if kept[i] {
			rest = append(rest, s)
		} else {
			forgotten, u.changed, u.untidy = append(forgotten, s), true, true
		}
	}
	u.next.Catalog.Snapshots = rest
	return forgotten
}

// complete carries the history over, prunes, and stores the new top, if there is to be one.
func (u *update) complete(ctx context.Context, uploader *transfer.Uploader) (err error) {
	if !u.reuses && u.before != nil {
		if err := u.carry(ctx); err != nil {
			return err
		}
	}
	damaged := damagedIDs(u.next.Catalog.Snapshots)
	// Blobs of a damaged snapshot may have come back with this source.
	healing := len(damaged) > 0 && u.next.Log.Grew()
	if u.changed = u.changed || !u.reuses || u.lost || healing; !u.changed {
		u.root.Top = u.old.Root.Top
		return nil
	}
	if err := u.settleResumed(ctx, uploader); err != nil {
		return err
	}
	most := u.mostRanges()
	scattered, err := u.next.Store.Scattered(most)
	if err == nil && (u.lost || healing || (u.untidy || scattered) && !u.next.Store.Retains()) {
		err = u.next.Prune(ctx, most)
	}
	if err != nil {
		return err
	}
	if (u.hasSource || u.fresh) && u.next.Newest().Damaged {
		return errors.New("the new snapshot would lack some of its files, so it was not stored; run put again with --reread")
	}
	u.noteDamage(damaged)
	u.root.Top, err = u.next.Commit(ctx)
	return err
}

// mostRanges keeps each deal well within the ledger's limit, and the head small.
func (u *update) mostRanges() int {
	nodes := len(root.NodesOf(u.root.Holders))
	each := (len(u.root.Holders) + nodes - 1) / nodes
	return min(int(u.genesis.Limits.Ranges)/2, 8192) / each
}

// termEnd returns the last slot of a term that starts now. One slot goes to admitting it.
func (c *Client) termEnd(v *volume, slots uint64) uint64 { return v.Head.Size + 1 + slots }
