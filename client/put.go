package client

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// DefaultTerm is how long a volume is stored unless the owner says otherwise.
const DefaultTerm = 90 * units.Day

// PutOptions adjusts a put. The zero value is right for most.
type PutOptions struct {
	// Term is how long from now to store the volume. An update never shortens a term. An edit defaults to what the last put asked for.
	Term time.Duration
	// Layout defaults to the volume's own, or for a new one to what suits the nodes found.
	Layout Layout
	// ShareNodes allows a layout with more columns than there are storage nodes.
	ShareNodes bool
	// NoWait returns once a time node has queued the update, before a slot admits it.
	NoWait bool
	// Force overwrites changes that another home made and this one has not restored.
	Force bool
	// Rewrite uploads everything anew, which leaves no byte of a forgotten snapshot behind. The history stays.
	// With Force, it gives the history up if too few nodes answer for that to be read.
	// A delegated volume gets all new keys, so its auditors need a new Grant.
	Rewrite bool
	// Scheme and Index default to the volume's own, or for a new one to Public and Ranges.
	// A change of Scheme uploads everything anew.
	Scheme Scheme
	Index  Index
	// KeepGoing stores what can be read. If it leaves paths out, both the result and a *PathsError are returned.
	KeepGoing bool
	// Exclude, if set, leaves paths of a folder out.
	Exclude *Exclusions
	// Compression applies to what this put uploads.
	Compression Compression
	// Reread reads every file, even those that are known to be unchanged.
	Reread bool
	// DryRun reads the source and says what would happen, but uploads and changes nothing.
	DryRun bool
	// Keep, if set, becomes the volume's policy, which this put and every later one applies.
	Keep *Policy
	// SpotCheck is for frequent edits of a large volume. In place of all their chunks, the nodes read a sample, what their
	// scrubs have reported, and those that the written files turn out to share. Damage among the last gives ErrDamaged.
	SpotCheck bool
}

// Exclusions are restic's rules for leaving paths out.
type Exclusions = exclude.Options

// A Compression says how hard a put compresses.
type Compression string

// The choices. The default is CompressionAuto.
const (
	CompressionAuto Compression = "auto"
	CompressionOff  Compression = "off"
	CompressionMax  Compression = "max"
)

var compressions = map[Compression]bloblog.Compression{"": bloblog.Auto, CompressionAuto: bloblog.Auto, CompressionOff: bloblog.Off, CompressionMax: bloblog.Max}

// A Layout is how each stripe is coded: any Data of its Data+Parity chunks restore it.
type Layout struct{ Data, Parity int }

func (l Layout) String() string { return transfer.Layout(l).String() }

func (o PutOptions) check() error {
	if _, known := compressions[o.Compression]; !known {
		return fault.Inputf("%q is not a compression; choose %s, %s or %s", o.Compression, CompressionAuto, CompressionOff, CompressionMax)
	}
	if o.Term < 0 {
		return fault.Inputf("a term cannot be negative")
	}
	_, err := o.schemeID(ledger.SchemePublic)
	if err == nil && o.Layout != (Layout{}) {
		err = stripe.CheckLayout(o.Layout.Data, o.Layout.Parity)
	}
	if err == nil && o.Keep != nil {
		err = o.Keep.Check()
	}
	return fault.Input(err)
}

// PutResult says what a put did.
type PutResult struct {
	VolumeInfo
	// Uploaded counts the bytes of chunks sent, parity included.
	Uploaded uint64 `json:"uploaded_bytes"`
	// Changed is false if the volume held these very contents already.
	Changed bool `json:"changed"`
	// Changes is nil if the version before could not be read.
	Changes *Changes `json:"changes"`
	// Snapshot is the newest one's ID. It is empty in a dry run that would make one.
	Snapshot string `json:"snapshot"`
	// Forgotten counts the snapshots that the policy dropped.
	Forgotten int  `json:"forgotten"`
	DryRun    bool `json:"dry_run"`
	// Converted says that the volume was of format 1.
	Converted bool `json:"converted"`
	// LostSnapshots counts the earlier snapshots that it had to drop, or found damaged, without being asked to.
	LostSnapshots int `json:"lost_snapshots"`
}

// Put stores the file or folder at path as the named volume's next snapshot,
// sending only what changed or was damaged. When it returns, the storage nodes
// hold everything durably and the ledger has admitted it, so the source may go.
//
// The client's Dir and copies of its secret are skipped. Paths that cannot be read give a *PathsError.
//
// If it has to drop earlier snapshots, or finds that they have lost files, it stores the new one all the same, and
// returns both the result and an error that matches ErrLost. Rewrite with Force accepts such a loss, and gives no error.
func (c *Client) Put(ctx context.Context, name, path string, options PutOptions) (*PutResult, error) {
	from, err := c.folderSource(ctx, name, path, options)
	if err != nil {
		return nil, err
	}
	return c.put(ctx, name, options, from)
}

// PutReader is Put for one file's contents. It stores nothing unless they end in io.EOF.
func (c *Client) PutReader(ctx context.Context, name string, contents io.Reader, options PutOptions) (*PutResult, error) {
	return c.put(ctx, name, options, c.streamSource(name, contents))
}

func (c *Client) put(ctx context.Context, name string, options PutOptions, from source) (*PutResult, error) {
	if err := options.check(); err != nil {
		return nil, err
	}
	v, release, err := c.claim(ctx, name, options.DryRun)
	if err != nil {
		return nil, err
	}
	defer release()
	if v.Live() && v.Contents() != v.Record.Base && !options.Force && !from.edits {
		return nil, dealing.Conflictf("get %q to see those changes, which a gateway may have made too, or pass --force to put a snapshot on top of them", name)
	}
	if c.expired(v) {
		if v, err = c.reviveFor(ctx, v, options, from.edits); err != nil {
			return nil, err
		}
	}
	t := c.dealer.Transfer(v)
	defer t.KeepHolds(ctx)()
	for tries := 1; ; tries++ {
		u := c.newUpdate(t, v, name, options)
		result, err := u.put(ctx, from)
		if !errors.Is(err, transfer.ErrUndone) || from.once || tries == transfer.MaxUndone {
			return result, u.conclude(ctx, result, err)
		}
		c.notify("a storage node lost part of the upload, so the source is read again for it")
	}
}

// claim takes a volume to change it. A dry run only looks, since a claim would see an earlier update through.
func (c *Client) claim(ctx context.Context, name string, dryRun bool) (v *volume, release func(), err error) {
	if !dryRun {
		return c.dealer.Change(ctx, name)
	}
	id, err := c.dealer.VolumeID(name)
	if err == nil {
		v, err = c.dealer.Lookup(ctx, id)
	}
	return v, func() {}, err
}

func (u *update) put(ctx context.Context, from source) (_ *PutResult, err error) {
	result := &PutResult{DryRun: u.options.DryRun, Converted: u.old.Live() && u.old.Root.Released != nil}
	u.hasSource, u.atRest = !from.edits, from.atRest != nil && from.atRest(u.old) && !u.options.Reread
	if u.edits = from.edits; u.edits && u.options.Term == 0 && u.old.Live() {
		u.root.Term = u.old.Root.Term
	}
	var read folder.Listing
	result.VolumeInfo, err = u.run(ctx, from.size, func(ctx context.Context) (err error) {
		if read, err = u.read(ctx, from); err != nil {
			return err
		}
		if result.Changes, err = u.compare(ctx, from, read); err != nil {
			return err
		}
		if result.Changed, err = u.record(ctx, from, read); err != nil {
			return err
		}
		if !u.old.Locked() {
			catalog := &u.next.Catalog
			result.Forgotten = len(u.forget(catalog.Policy.Keep(catalog.Snapshots, u.ledgerTime(u.old.Head).Cutoff())))
		}
		return nil
	})
	if (err == nil || errors.Is(err, ErrPending)) && from.stored != nil && !u.atRest && !u.options.DryRun {
		from.stored(u.old, read)
	}
	if err != nil {
		return nil, err
	}
	if result.Uploaded = u.uploaded; !result.DryRun || !result.Changed {
		result.Snapshot = u.next.Newest().ID()
	}
	if len(read.Problems) > 0 {
		return result, pathsError(read.Problems, from.show).incomplete()
	}
	return result, nil
}

// read stores the source's blobs.
func (u *update) read(ctx context.Context, from source) (folder.Listing, error) {
	var parent *snapshot.Entry
	if newest := u.next.Newest(); newest != nil && u.atRest {
		return folder.Listing{Root: newest.Root}, nil
	} else if newest != nil && u.reuses && !u.lost && !newest.Damaged {
		// Only then is every blob of it known to be stored.
		parent = &newest.Root
	} else if newest != nil && from.edits {
		return folder.Listing{}, fault.Inputf("only a put can convert volume %q, rewrite it, or change its layout or scheme", u.root.Name)
	}
	read, err := from.read(ctx, history.NewWriter(u.next.Log, u.key), u.next.Reader(), parent)
	u.untidy = u.untidy || read.Torn
	return read, err
}
