package client

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/journal"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

func (u *update) chooseKeys() error {
	v, present := u.old, ledger.SchemePublic
	if v.Live() {
		present = v.Newest.Terms.Scheme
	}
	scheme, err := u.options.schemeID(present)
	if err != nil {
		return err
	}
	if v.Live() && scheme == present && !u.options.Rewrite {
		u.keys, err = u.owner.KeysOf(&v.Newest.Terms)
		return err
	}
	u.keys = u.owner.NewKeys(v.ID, scheme, v.Version()+1)
	return nil
}

// An attempt is a put that was cut off.
type attempt struct {
	*journal.Header
	bytes uint64
}

// plan settles the keys, the layout, the storage nodes and what may be reused.
func (u *update) plan(ctx context.Context, size uint64) error {
	v := u.old
	var earlier attempt
	if header, bytes := journal.Read(u.dealer.Memory.Path(v.ID.Alias, journalHint)); header != nil && header.HoldsFor(v) {
		earlier = attempt{header, bytes}
	}
	if u.salt = v.Salt; !v.Live() && earlier.Header != nil {
		u.salt = earlier.Salt
	} else if !v.Live() {
		rand.Read(u.salt[:])
	}
	u.key = u.owner.ReadKey(v.ID, u.salt)
	if err := u.chooseKeys(); err != nil {
		return err
	}
	if err := u.checkCustody(); err != nil {
		return err
	}
	inPlace, err := u.place(ctx, earlier, size)
	if err == nil && v.Live() && u.before == nil {
		err = u.openBefore(ctx)
	}
	if err != nil {
		return err
	}
	shelf := u.keys.Shelves[0].Shelf.ID()
	if u.reuses = inPlace && !u.options.Rewrite && u.before != nil && u.before.Log != nil && shelf == p2p.ShelvesOf(&v.Newest.Terms)[0].ID(); u.reuses {
		u.next, u.held = u.before, transfer.HoldingsOf(u.root.Holders, u.before.Store.Chunks())
		if v.Locked() {
			u.next.Store.Retain()
		}
		return nil
	}
	if v.Locked() {
		return u.lockedError(v, "it cannot be stored anew; if its nodes or its newest version are gone, put the source under another name")
	}
	code, err := stripe.NewCode(root.RepairKey(u.key), int(u.root.Data), u.root.Parity())
	if err != nil {
		return err
	}
	fetcher := u.transfer.NewFetcher(transfer.Source{Code: code, Holders: u.root.Holders, Shelf: shelf, Failing: u.down})
	if u.next = history.New(history.Version{Code: code, Key: u.key, Fetcher: fetcher, Cache: u.cache()}); u.before != nil {
		u.next.Catalog = snapshot.Catalog{Policy: u.before.Catalog.Policy, Snapshots: slices.Clone(u.before.Catalog.Snapshots)}
	}
	return nil
}

// checkCustody refuses, before anything is uploaded, what the volume's lock or its keepers rule out.
func (u *update) checkCustody() error {
	v, layout := u.old, u.options.Layout
	kept := v.Live() && len(audit.CustodyOf(v.Custody(), v.Head).Keepers) > 0
	switch {
	case v.Locked() && (u.options.Rewrite || !u.keys.Match(&v.Newest.Terms) || layout != Layout{} && layout != Layout{v.Code.Data, v.Code.Parity}):
		return u.lockedError(v, "it cannot be rewritten, or change its layout or scheme")
	case kept && u.keys.Scheme != ledger.SchemePublic:
		return fault.Inputf("keepers serve the default scheme and index; remove those of %q first", u.root.Name)
	case kept && layout.Data+layout.Parity > root.MaxTaggedColumns:
		return errTooWide
	}
	// What waited for the lock to end is pruned now.
	if u.unlocks = v.Live() && v.Custody().Lock.Version > 0 && !v.Locked(); u.unlocks {
		u.changed, u.untidy = true, true
	}
	return nil
}

// openBefore reads the version in force. A source has all that a put needs, so it goes on if that is gone for good.
func (u *update) openBefore(ctx context.Context) (err error) {
	v := u.old
	var fetcher stripe.Fetcher = u.dealer.Fetcher(u.transfer, v)
	if u.hasSource && u.options.givesUp() {
		fetcher = givingUp{fetcher}
	}
	u.before, err = history.Open(ctx, u.versionOf(v, fetcher, u.cache()))
	if u.hasSource && stripe.IsHole(err) {
		return u.giveUp(err)
	}
	if err == nil && v.Root.Released != nil && !u.options.DryRun && u.hasSource {
		u.notify("converting %q to a volume with snapshots; this once, everything is uploaded anew. Upgrade any older stornad that runs `watch` with this key, or it will renew no volume", u.root.Name)
	}
	return err
}

// place settles the layout and the nodes, and reports whether they are the volume's present ones.
func (u *update) place(ctx context.Context, earlier attempt, size uint64) (inPlace bool, err error) {
	v, asked, sharing := u.old, transfer.Layout(u.options.Layout), u.options.ShareNodes
	suits := func(layout transfer.Layout) bool { return asked == transfer.Layout{} || asked == layout }
	var stranded error
	if v.Live() && suits(transfer.Layout{Data: v.Code.Data, Parity: v.Code.Parity}) {
		u.root.Data, u.root.Holders = v.Root.Data, v.Root.Holders
		if stranded, err = u.prepareHolders(ctx); stranded == nil {
			u.warnOfRoom(ctx, earlier)
			return true, err
		}
		asked, sharing = transfer.Layout{Data: v.Code.Data, Parity: v.Code.Parity}, sharing || len(root.NodesOf(v.Root.Holders)) < len(v.Root.Holders)
	}
	if u.down = nil; earlier.Header != nil && suits(earlier.Layout()) && u.stillSuit(ctx, earlier, size) {
		u.root.Data, u.root.Holders = earlier.Data, earlier.Holders
	} else {
		err = u.choose(ctx, size, asked, sharing)
	}
	if stranded != nil && err != nil {
		return false, fmt.Errorf("%w, and the volume cannot be stored anew on the others: %s", stranded, err.Error())
	} else if stranded != nil {
		u.notify("%v, so the volume is stored anew on the nodes that answer", stranded)
	}
	return false, err
}

// warnOfRoom says early what would otherwise show only after a long upload. Compression may yet make it fit.
func (u *update) warnOfRoom(ctx context.Context, earlier attempt) {
	r := u.old.Root
	if r.Released == nil && !u.options.Rewrite || !u.hasSource {
		return
	}
	nodes := root.NodesOf(r.Holders)
	needed := transfer.RoomFor(r.Bytes-min(r.Bytes, earlier.bytes), transfer.Layout{Data: int(r.Data), Parity: r.Parity()}, (len(r.Holders)+len(nodes)-1)/len(nodes))
	parallel.Each(len(nodes), len(nodes), func(i int) {
		if offer, err := p2p.Call(ctx, u.host, nodes[i], p2p.MethodOffer, u.old.ID.Owner); err == nil && !u.transfer.HasRoom(ctx, nodes[i], offer, needed) {
			u.notify("warning: storage node %s has %s free, and may need %s beside the old version; `stornad repair --replace %s` moves its share",
				nodes[i].Short(), units.Size(offer.Free), units.Size(needed), nodes[i])
		}
	})
}

// prepareHolders readies the volume's nodes, and notes those that are down. The volume is stranded
// if the ledger shows them failing too, and they are more than a repair can make up for.
func (u *update) prepareHolders(ctx context.Context) (stranded, err error) {
	v, nodes := u.old, root.NodesOf(u.root.Holders)
	errs, known := u.prepare(ctx, nodes), true
	for i, node := range nodes {
		known = known && (errs[i] == nil || v.Deal(node) == nil || slices.Contains(v.Missing, node))
	}
	failure := parallel.First(errs)
	if failure != nil && ctx.Err() == nil && known && u.hasSource && (v.Root.Survives(slices.Concat(v.Lapsed(), v.Missing)...) < 0 || u.options.Rewrite) {
		return failure, nil
	}
	return nil, u.goOnWithout(nodes, errs)
}

// goOnWithout adds the nodes that failed to those that are down, if the update can do without them.
func (u *update) goOnWithout(nodes []ledger.Identity, errs []error) error {
	var failures []error
	for i, err := range errs {
		if err != nil && !transfer.IsDown(err) {
			return err
		} else if err != nil {
			u.down, failures = append(u.down, nodes[i]), append(failures, err)
		}
	}
	if len(failures) > 0 && !u.allows(u.down) {
		return fmt.Errorf("%w; an update must leave one spare share, and keep the scheme while a node is down, so wait for it, or replace it with `stornad repair`", failures[0])
	}
	for _, err := range failures {
		u.notify("%v; going on without it", err)
	}
	return nil
}

func (u *update) prepare(ctx context.Context, nodes []ledger.Identity) []error {
	if u.options.DryRun {
		return make([]error, len(nodes))
	}
	return parallel.Try(len(nodes), len(nodes), func(i int) error { return u.transfer.Prepare(ctx, nodes[i], u.keys) })
}

// stillSuit reports whether the nodes of a cut-off put can take the rest of it.
func (u *update) stillSuit(ctx context.Context, earlier attempt, size uint64) bool {
	nodes := root.NodesOf(earlier.Holders)
	rest, each := size-min(size, earlier.bytes), (len(earlier.Holders)+len(nodes)-1)/len(nodes)
	needed := transfer.RoomFor(rest, earlier.Layout(), each)
	return parallel.First(parallel.Try(len(nodes), len(nodes), func(i int) error {
		offer, err := p2p.Call(ctx, u.host, nodes[i], p2p.MethodOffer, u.old.ID.Owner)
		if err == nil && (offer.MaxSlots < u.root.Term || !u.transfer.HasRoom(ctx, nodes[i], offer, needed)) {
			return p2p.Full
		}
		return err
	})) == nil && parallel.First(u.prepare(ctx, nodes)) == nil
}

func (u *update) choose(ctx context.Context, size uint64, asked transfer.Layout, sharing bool) error {
	candidates, err := u.transfer.Candidates(ctx, u.root.Term)
	if err != nil {
		return err
	}
	layout, holders, err := u.transfer.PlaceOverLeftovers(ctx, candidates, size, asked, sharing)
	if err != nil {
		return err
	}
	u.root.Data, u.root.Holders = uint8(layout.Data), holders
	return parallel.First(u.prepare(ctx, root.NodesOf(holders)))
}

func (u *update) startJournal() (err error) {
	header := journal.Header{
		Salt: u.salt, Data: u.root.Data, Holders: u.root.Holders, Version: u.old.Version(),
		Shelf: u.keys.Shelves[0].Shelf.ID(), First: u.next.Store.Next(stripe.Once),
	}
	if u.old.Live() {
		header.Mark = u.old.Root.Mark()
	}
	u.journal, err = journal.Start(u.dealer.Memory.Path(u.old.ID.Alias, journalHint), header)
	if err == nil {
		u.transfer.Reclaim.Resumed = resumedChunks{u.journal, u.next.Store.Code(), u.root.Holders}
	}
	return err
}
