package client

import (
	"context"
	"io"
	"time"

	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/update"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// DefaultTerm is how long a volume is stored unless the owner says otherwise.
const DefaultTerm = update.DefaultTerm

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

// forUpdate returns the options as package update takes them.
func (o PutOptions) forUpdate() update.Options {
	return update.Options{
		Term: o.Term, Layout: transfer.Layout(o.Layout), Scheme: o.schemeID,
		Exclude: o.Exclude, Compression: compressions[o.Compression], Keep: o.Keep,
		ShareNodes: o.ShareNodes, NoWait: o.NoWait, Force: o.Force, Rewrite: o.Rewrite,
		KeepGoing: o.KeepGoing, Reread: o.Reread, DryRun: o.DryRun, SpotCheck: o.SpotCheck,
	}
}

// Changes counts the files and links in which a put differs from the snapshot before.
type Changes struct {
	Added   uint64 `json:"added"`
	Changed uint64 `json:"changed"`
	Removed uint64 `json:"removed"`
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
	from, err := c.updater.Folder(ctx, name, path, options.forUpdate())
	if err != nil {
		return nil, err
	}
	return c.put(ctx, name, options, from)
}

// PutReader is Put for one file's contents. It stores nothing unless they end in io.EOF.
func (c *Client) PutReader(ctx context.Context, name string, contents io.Reader, options PutOptions) (*PutResult, error) {
	return c.put(ctx, name, options, c.updater.Stream(name, contents))
}

func (c *Client) put(ctx context.Context, name string, options PutOptions, from update.Source) (*PutResult, error) {
	if err := options.check(); err != nil {
		return nil, err
	}
	done, err := c.updater.Put(ctx, name, from, options.forUpdate())
	if done == nil {
		return nil, withPaths(err)
	}
	return &PutResult{
		VolumeInfo: c.describeOutcome(done.Outcome, options.DryRun), Uploaded: done.Uploaded,
		Changed: done.Changed, Changes: (*Changes)(done.Changes), Snapshot: done.Snapshot, Forgotten: done.Forgotten,
		DryRun: options.DryRun, Converted: done.Converted, LostSnapshots: done.LostSnapshots,
	}, withPaths(err)
}

func (c *Client) describeOutcome(o update.Outcome, dryRun bool) VolumeInfo {
	v := o.Volume
	switch {
	case dryRun:
		info := infoOf(o.Root, o.Scheme, v.Head, o.End)
		info.State = Stored
		if v.Live() {
			present := c.describe(v)
			info.State, info.Version, info.Deals = present.State, present.Version, present.Deals
			info.setCustody(v.Custody(), v.Head)
		}
		return info
	case o.Queued != nil:
		return c.withDamage(v, c.describePending(v, o.Root, o.Queued).without(o.Root, o.Down))
	}
	return c.withDamage(v, c.describeChecked(v).without(o.Root, o.Down))
}
