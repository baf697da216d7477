package update

import (
	"context"
	"crypto/rand"
	"slices"

	"github.com/storna/storna/internal/journal"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// A plan is everything that is settled before an upload begins.
type plan struct {
	*request
	salt root.Salt
	key  stripe.Key // the read key
	keys *keyring.Keys
	// root is that of the next version. It has the layout and the nodes now, and gets the rest as it is stored.
	root root.Root
	// down lists the volume's nodes that the update goes on without. It grows if more fail.
	down []ledger.Identity

	before *history.History // nil if there is none, or it is given up
	next   *history.History
	// reuses says that next is before itself, so that its chunks stay. held then has their labels.
	reuses bool
	held   transfer.Holdings

	// unlocks says that this is the first update since a lock ended, so it prunes what waited for that.
	unlocks   bool
	newPolicy bool
	loss      historyLoss
}

// An attempt is a put that was cut off. Its Header is nil if there was none.
type attempt struct {
	*journal.Header
	bytes uint64
}

// plan returns the plan for an update that adds about size bytes to a new volume.
func (r *request) plan(ctx context.Context, size uint64) (*plan, error) {
	p := &plan{request: r}
	return p, p.settle(ctx, size)
}

func (p *plan) settle(ctx context.Context, size uint64) (err error) {
	v := p.old
	p.transfer.ReclaimLeftovers(v)
	p.root.Name, p.root.Term = p.name, p.termSlots()
	p.unlocks = v.KeepsVersions() && !v.Locked()
	earlier := p.earlierAttempt()
	p.salt = chooseSalt(v, earlier)
	p.key = p.dealer.Owner.ReadKey(v.ID, p.salt)
	p.keys, err = p.chooseKeys()
	if err != nil {
		return err
	}
	if err := p.checkCustody(); err != nil {
		return err
	}
	inPlace, err := p.place(ctx, earlier, size)
	if err != nil {
		return err
	}
	if v.Live() && p.before == nil {
		if err := p.openBefore(ctx); err != nil {
			return err
		}
	}
	if err := p.beginNext(inPlace); err != nil {
		return err
	}
	p.next.Log.Compression = p.options.Compression
	if keep := p.options.Keep; keep != nil && *keep != p.next.Catalog.Policy {
		p.next.Catalog.Policy = *keep
		p.newPolicy = true
	}
	return nil
}

func (r *request) journalPath() string {
	return r.dealer.Memory.Path(r.old.ID.Alias, memory.JournalHint)
}

func (r *request) earlierAttempt() attempt {
	header, bytes := journal.Read(r.journalPath())
	if header == nil || !header.HoldsFor(r.old) {
		return attempt{}
	}
	return attempt{header, bytes}
}

func chooseSalt(v *lookup.Volume, earlier attempt) (salt root.Salt) {
	switch {
	case v.Live():
		return v.Salt
	case earlier.Header != nil:
		return earlier.Salt
	}
	rand.Read(salt[:])
	return salt
}

func (r *request) chooseKeys() (*keyring.Keys, error) {
	v, present := r.old, ledger.SchemePublic
	if v.Live() {
		present = v.Newest.Terms.Scheme
	}
	scheme := present
	if r.options.Scheme != nil {
		var err error
		scheme, err = r.options.Scheme(present)
		if err != nil {
			return nil, err
		}
	}
	if v.Live() && scheme == present && !r.options.Rewrite {
		return r.dealer.Owner.KeysOf(&v.Newest.Terms)
	}
	return r.dealer.Owner.NewKeys(v.ID, scheme, v.Version()+1), nil
}

// checkCustody refuses, before anything is uploaded, what the volume's lock or its keepers rule out.
func (p *plan) checkCustody() error {
	v, layout := p.old, p.options.Layout
	if v.Locked() && (p.options.Rewrite || !p.keys.Match(&v.Newest.Terms) || !p.options.allowsLayout(layoutOf(v))) {
		return v.LockedError("it cannot be rewritten, or change its layout or scheme")
	}
	hasKeepers := v.Live() && len(audit.CustodyOf(v.Custody(), v.Head).Keepers) > 0
	switch {
	case hasKeepers && p.keys.Scheme != ledger.SchemePublic:
		return fault.Inputf("keepers serve the default scheme and index; remove those of %q first", p.name)
	case hasKeepers && layout.Data+layout.Parity > root.MaxTaggedColumns:
		return root.ErrTooWide
	}
	return nil
}

func (p *plan) cache() stripe.Cache { return p.dealer.Memory.Cache(p.old.ID.Alias) }

func (p *plan) chunkShelf() tree.Hash { return p.keys.Shelves[0].Shelf.ID() }

// openBefore reads the version in force. A source has all that a put needs, so it goes on if that is gone for good.
func (p *plan) openBefore(ctx context.Context) (err error) {
	var fetcher stripe.Fetcher = p.transfer.FetcherOf(p.old)
	if p.hasSource() && p.options.givesUp() {
		fetcher = givingUp{fetcher}
	}
	p.before, err = p.reader.OpenVersion(ctx, p.old, fetcher, p.cache())
	if p.hasSource() && stripe.IsHole(err) {
		return p.giveUp(err)
	}
	if err == nil && p.before.IsLegacy() && p.hasSource() && !p.options.DryRun {
		p.dealer.Notify("converting %q to a volume with snapshots; this once, everything is uploaded anew. "+
			"Upgrade any older stornad that runs `watch` with this key, or it will renew no volume", p.name)
	}
	return err
}

// beginNext starts the next version: on the chunks of the one before if it can, and otherwise on none.
func (p *plan) beginNext(inPlace bool) error {
	v := p.old
	canBeAddedTo := p.before != nil && !p.before.IsLegacy()
	if inPlace && canBeAddedTo && !p.options.Rewrite && p.chunkShelf() == p2p.ShelvesOf(&v.Newest.Terms)[0].ID() {
		p.next, p.reuses = p.before, true
		p.held = transfer.HoldingsOf(p.root.Holders, p.before.Store.Chunks())
		if v.Locked() {
			p.next.Store.Retain()
		}
		return nil
	}
	if v.Locked() {
		return v.LockedError("it cannot be stored anew; if its nodes or its newest version are gone, put the source under another name")
	}
	code, err := stripe.NewCode(root.RepairKey(p.key), int(p.root.Data), p.root.Parity())
	if err != nil {
		return err
	}
	fetcher := p.transfer.NewFetcher(transfer.Source{Code: code, Holders: p.root.Holders, Shelf: p.chunkShelf(), Failing: p.down})
	p.next = history.New(history.Version{Code: code, Key: p.key, Fetcher: fetcher, Cache: p.cache()})
	if p.before != nil {
		p.next.Catalog = snapshot.Catalog{Policy: p.before.Catalog.Policy, Snapshots: slices.Clone(p.before.Catalog.Snapshots)}
	}
	return nil
}

func (p *plan) newWriter() *snapshot.Writer { return history.NewWriter(p.next.Log, p.key) }
