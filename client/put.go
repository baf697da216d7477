package client

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/storna/storna/client/internal/folder"
	"github.com/storna/storna/client/internal/manifest"
	"github.com/storna/storna/client/internal/stripe"
	"github.com/storna/storna/internal/fault"
	"github.com/storna/storna/internal/parallel"
	"github.com/storna/storna/internal/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// DefaultTerm is how long a volume is stored unless the owner says otherwise.
const DefaultTerm = 90 * units.Day

// PutOptions adjusts a put. The zero value is right for most.
type PutOptions struct {
	// Term is how long from now to store the volume. An update never shortens a term.
	Term time.Duration
	// Layout defaults to the volume's own, or for a new one to what suits the nodes found.
	Layout Layout
	// ShareNodes allows a layout with more columns than there are storage nodes.
	ShareNodes bool
	// NoWait returns once a time node has queued the update, before a slot admits it.
	NoWait bool
	// Force overwrites changes that another home made and this one has not restored.
	Force bool
	// Rewrite uploads everything anew, which joins a deal's scattered label ranges.
	// A delegated volume gets all new keys, so its auditors need a new Grant.
	Rewrite bool
	// Scheme and Index default to the volume's own, or for a new one to Public and Ranges.
	// A change of Scheme uploads everything anew.
	Scheme Scheme
	Index  Index
}

// PutResult says what a put did.
type PutResult struct {
	VolumeInfo
	// Uploaded counts the bytes of chunks sent, parity included.
	Uploaded uint64 `json:"uploaded_bytes"`
	// Changed is false if the volume held these very contents already.
	Changed bool `json:"changed"`
}

// A source writes a volume's contents and returns its entries.
type source struct {
	size uint64 // an estimate, or 0
	read func(ctx context.Context, out io.Writer) ([]manifest.Entry, error)
}

// Put stores the file or folder at path as the named volume, or updates that
// volume, sending only what changed. When it returns, the storage nodes hold
// everything durably and the ledger has admitted it, so the source may go.
func (c *Client) Put(ctx context.Context, name, path string, options PutOptions) (*PutResult, error) {
	size, err := folder.Measure(path)
	if err != nil {
		return nil, err
	}
	return c.put(ctx, name, options, source{size, func(ctx context.Context, out io.Writer) ([]manifest.Entry, error) {
		return folder.Read(ctx, path, out, func(warning string) { c.notify("%s", warning) })
	}})
}

// PutReader is Put for one file's contents.
func (c *Client) PutReader(ctx context.Context, name string, contents io.Reader, options PutOptions) (*PutResult, error) {
	return c.put(ctx, name, options, source{read: func(_ context.Context, out io.Writer) ([]manifest.Entry, error) {
		size, err := io.Copy(out, contents)
		return []manifest.Entry{manifest.StreamEntry(name, uint64(size))}, err
	}})
}

func (c *Client) put(ctx context.Context, name string, options PutOptions, from source) (*PutResult, error) {
	if options.Layout != (Layout{}) {
		if err := stripe.CheckLayout(options.Layout.Data, options.Layout.Parity); err != nil {
			return nil, fault.Input(err)
		}
	}
	if options.Term < 0 {
		return nil, fault.Inputf("a term cannot be negative")
	}
	if _, err := options.schemeID(ledger.SchemePublic); err != nil {
		return nil, err
	}
	v, release, err := c.change(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	if v.live() && v.contents() != v.record.Base && !options.Force {
		return nil, conflictf("get %q to see those changes, or pass --force to overwrite them", name)
	}
	p := &putting{Client: c, old: v, options: options, root: manifest.Root{Name: name, Term: c.genesis.Slots(cmp.Or(options.Term, DefaultTerm))}}
	if err := p.chooseKeys(); err != nil {
		return nil, err
	}
	if err := p.plan(ctx, from.size); err != nil {
		return nil, err
	}
	result, err := p.run(ctx, from)
	_ = p.journal.close(err == nil && !options.NoWait) // a journal left behind is harmless
	return result, err
}

// A putting is one put under way.
type putting struct {
	*Client
	old     *volume
	options PutOptions
	root    manifest.Root
	keys    *keys
	code    *stripe.Code
	journal *journal
	// known is the old version's stripes, by stream.
	known [][]stripe.Stripe
}

func (p *putting) chooseKeys() error {
	v, present := p.old, ledger.SchemePublic
	if v.live() {
		present = v.Newest.Terms.Scheme
	}
	scheme, err := p.options.schemeID(present)
	if err != nil {
		return err
	}
	if v.live() && scheme == present && !p.options.Rewrite {
		p.keys, err = p.owner.keysOf(v)
		return err
	}
	p.keys = p.owner.newKeys(v.id, scheme, v.Version()+1)
	return nil
}

// plan settles the layout, the storage nodes and what may be reused.
func (p *putting) plan(ctx context.Context, size uint64) (err error) {
	v, asked := p.old, p.options.Layout
	path := p.memory.path(v.id.Alias, "journal")
	earlier := readJournal(path)
	// A journal that ended in a version since removed would revive that version's read key.
	if earlier != nil && !v.live() && v.root != nil && earlier.Salt == v.salt {
		earlier = nil
	}
	header := journalHeader{Salt: v.salt}
	if !v.live() && earlier != nil {
		header.Salt = earlier.Salt
	} else if !v.live() {
		rand.Read(header.Salt[:])
	}
	suits := func(layout Layout) bool { return asked == Layout{} || asked == layout }
	switch {
	case v.live() && suits(Layout{int(v.root.Data), v.root.Parity()}):
		header.Data, header.Holders = v.root.Data, v.root.Holders
		if err := p.prepareAll(ctx, header.Holders); errors.Is(err, p2p.ErrUnreachable) {
			return fmt.Errorf("%w; an update needs every node of the volume, so wait for it, or replace it with `stornad repair`", err)
		} else if err != nil {
			return err
		}
		if !p.options.Rewrite && p.keys.shelves[0].Shelf.ID() == p2p.ShelvesOf(&v.Newest.Terms)[0].ID() {
			if _, p.known, err = p.newFetcher(v).manifest(ctx); err != nil {
				return err
			}
		}
	case earlier != nil && suits(earlier.layout()) && p.stillSuit(ctx, earlier, size):
		header.Data, header.Holders = earlier.Data, earlier.Holders
	default:
		if header.Data, header.Holders, err = p.choose(ctx, size); err != nil {
			return err
		}
	}
	p.root.Data, p.root.Holders = header.Data, header.Holders
	if p.code, err = stripe.NewCode(p.owner.readKey(v.id, header.Salt), int(header.Data), p.root.Parity()); err != nil {
		return err
	}
	p.journal, err = p.memory.startJournal(path, header, earlier)
	return err
}

func (p *putting) prepareAll(ctx context.Context, holders []ledger.Identity) error {
	nodes := nodesOf(holders)
	return parallel.First(parallel.Try(len(nodes), len(nodes), func(i int) error { return p.prepare(ctx, nodes[i], p.keys) }))
}

// stillSuit reports whether the nodes of a cut-off put can take the rest of it.
func (p *putting) stillSuit(ctx context.Context, earlier *journal, size uint64) bool {
	nodes := nodesOf(earlier.Holders)
	rest, each := size-min(size, manifest.Length(earlier.stripes)), (len(earlier.Holders)+len(nodes)-1)/len(nodes)
	return parallel.First(parallel.Try(len(nodes), len(nodes), func(i int) error {
		offer, err := p2p.Call(ctx, p.host, nodes[i], p2p.MethodOffer, p.old.id.Owner)
		if err == nil && (offer.Free < roomFor(rest, earlier.layout(), each) || offer.MaxSlots < p.root.Term) {
			return p2p.Full
		}
		return err
	})) == nil && p.prepareAll(ctx, nodes) == nil
}

func (p *putting) choose(ctx context.Context, size uint64) (uint8, []ledger.Identity, error) {
	candidates, err := p.candidates(ctx, p.old.id, p.root.Term)
	if err != nil {
		return 0, nil, err
	}
	layout, holders, err := place(candidates, size, p.options.Layout, p.options.ShareNodes)
	if err != nil {
		return 0, nil, err
	}
	return uint8(layout.Data), holders, p.prepareAll(ctx, holders)
}

func (p *putting) run(ctx context.Context, from source) (*PutResult, error) {
	// The nodes may have dropped, or never received, what an earlier run labelled.
	missing := holdingsOf(p.root.Holders, p.journal.stripes)
	for node, labels := range missing {
		var err error
		if missing[node], err = p.missing(ctx, node, labels, false, p.keys.chunkShelves()...); err != nil {
			return nil, err
		}
	}
	u := p.newUploader(ctx, p.keys, p.code, p.root.Holders, missing)
	u.journal = p.journal
	streams, err := p.upload(u, from)
	if err = u.finish(err); err != nil {
		return nil, err
	}
	index := indexing{Client: p.Client, volume: p.old, keys: p.keys}
	if p.keys.scheme == ledger.SchemeSegmented {
		index.before = holdingsOf(p.root.Holders, p.known...)
	}
	lists, sent, err := index.list(ctx, holdingsOf(p.root.Holders, streams...))
	if err != nil {
		return nil, err
	}
	result := &PutResult{Uploaded: u.uploaded + sent.bytes, Changed: p.root.Top.Sum != p.old.contents()}
	result.VolumeInfo, err = p.publish(ctx, lists, result.Changed)
	if err == nil && p.old.live() && p.old.Newest.Terms.Scheme == ledger.SchemeDelegated && !p.keys.match(&p.old.Newest.Terms) {
		p.notify("auditors' keys for this volume verify no later slot")
	}
	return result, err
}

// upload stores the contents, then the manifest and the lists above it, and returns each stream's stripes.
func (p *putting) upload(u *uploader, from source) (streams [][]stripe.Stripe, err error) {
	var m manifest.Manifest
	contents, out := io.Pipe()
	defer context.AfterFunc(u.ctx, func() { contents.CloseWithError(context.Cause(u.ctx)) })()
	read := make(chan []manifest.Entry, 1)
	go func() {
		entries, err := from.read(u.ctx, out)
		read <- entries
		out.CloseWithError(err)
	}()
	m.Stripes, err = p.pack(u, contents, 0, func(done uint64) { p.progress(done, from.size) })
	if contents.Close(); err != nil {
		return nil, cmp.Or(context.Cause(u.ctx), err)
	}
	m.Entries = <-read
	p.root.Bytes, p.root.Entries = manifest.Length(m.Stripes), uint64(len(m.Entries))
	streams = append(streams, m.Stripes)
	for data := m.Encode(); ; {
		if len(data) > manifest.MaxBytes {
			return nil, fault.Inputf("the list of files and stripes exceeds %s; store this as several volumes", units.Size(manifest.MaxBytes))
		}
		stripes, err := p.pack(u, bytes.NewReader(data), len(streams), func(uint64) {})
		if err != nil {
			return nil, err
		}
		if streams = append(streams, stripes); len(stripes) == 1 {
			p.root.Top, p.root.Levels = stripes[0], uint8(len(streams)-1)
			return streams, nil
		}
		data = manifest.EncodeStripes(stripes)
	}
}

func (p *putting) pack(u *uploader, stream io.Reader, level int, progress func(uint64)) ([]stripe.Stripe, error) {
	known := p.journal.stripes
	if level < len(p.known) {
		known = slices.Concat(p.known[level], known)
	}
	var placed []*stripe.Stripe
	var done uint64
	err := stripe.Pack(stream, p.code.Capacity(), known, func(data []byte, s *stripe.Stripe) (err error) {
		if s == nil {
			s, err = u.add(data)
		} else if columns := u.lacking(s); len(columns) > 0 {
			err = u.resend(s, columns, data)
		}
		placed, done = append(placed, s), done+uint64(len(data))
		progress(done)
		return err
	})
	if err == nil {
		err = u.flush()
	}
	stripes := make([]stripe.Stripe, len(placed))
	for i, s := range placed {
		stripes[i] = *s
	}
	return stripes, err
}

// publish commits the new version on top of whatever renewals came during the upload.
func (p *putting) publish(ctx context.Context, lists listings, changed bool) (VolumeInfo, error) {
	v, err := p.unchanged(ctx, p.old)
	if err != nil {
		return VolumeInfo{}, err
	}
	d := draft{salt: p.journal.Salt, root: &p.root, keys: p.keys, lists: lists, end: p.termEnd(v, p.root.Term), base: p.root.Top.Sum}
	for node, list := range lists {
		if limit := p.genesis.Limits.Ranges; list.ranges() > int(limit) {
			return VolumeInfo{}, fault.Inputf("the volume is split into over %d ranges of chunks; join them with `put --rewrite`, or pass `--index segmented`", limit)
		}
		deal := v.deal(node)
		changed = changed || deal == nil || !list.equal(listingOf(deal)) || !p.keys.match(&deal.Terms)
	}
	if !changed {
		// A revision just to add a sliver to the term would only lengthen every audit.
		if first, _ := v.ends(); first+p.root.Term/100 >= d.end {
			return p.describe(v), p.memory.update(v.id.Alias, func(r *record) { r.Base = d.base })
		}
	}
	v, update, err := p.commit(ctx, v, d, !p.options.NoWait)
	if err != nil {
		return VolumeInfo{}, err
	}
	if p.options.NoWait {
		return p.describePending(v, &p.root, update), nil
	}
	return p.describe(v), nil
}

// termEnd returns the last slot of a term that starts now. One slot goes to admitting it.
func (c *Client) termEnd(v *volume, slots uint64) uint64 { return v.head.Size + 1 + slots }
