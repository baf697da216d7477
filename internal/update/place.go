package update

import (
	"context"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

func layoutOf(v *lookup.Volume) transfer.Layout {
	return transfer.Layout{Data: v.Code.Data, Parity: v.Code.Parity}
}

// allowsLayout reports whether the caller asked for this layout, or for none.
func (o Options) allowsLayout(layout transfer.Layout) bool {
	return o.Layout == transfer.Layout{} || o.Layout == layout
}

// columnsEach returns how many columns the node with the most has.
func columnsEach(holders []ledger.Identity) int {
	nodes := len(root.NodesOf(holders))
	return (len(holders) + nodes - 1) / nodes
}

// place settles the layout and the nodes, and reports whether they are the volume's present ones.
func (p *plan) place(ctx context.Context, earlier attempt, size uint64) (inPlace bool, err error) {
	v := p.old
	if !v.Live() || !p.options.allowsLayout(layoutOf(v)) {
		return false, p.placeAnew(ctx, earlier, size, p.options.Layout, p.options.ShareNodes)
	}
	p.root.Data, p.root.Holders = v.Root.Data, v.Root.Holders
	nodes := root.NodesOf(p.root.Holders)
	errs := p.prepare(ctx, nodes)
	if ctx.Err() != nil || !p.isStranded(nodes, errs) {
		err := p.goOnWithout(nodes, errs)
		p.warnOfRoom(ctx, earlier)
		return true, err
	}
	stranded := parallel.First(errs)
	sharesNodes := p.options.ShareNodes || len(nodes) < len(v.Root.Holders)
	if err := p.placeAnew(ctx, earlier, size, layoutOf(v), sharesNodes); err != nil {
		return false, fmt.Errorf("%w, and the volume cannot be stored anew on the others: %s", stranded, err.Error())
	}
	p.dealer.Notify("%v, so the volume is stored anew on the nodes that answer", stranded)
	return false, nil
}

// isStranded reports whether the volume must leave its nodes: some do not answer, the ledger
// shows them failing too, and either they are more than a repair can make up for, or it is rewritten anyway.
func (p *plan) isStranded(nodes []ledger.Identity, errs []error) bool {
	v := p.old
	if parallel.First(errs) == nil || !p.hasSource() {
		return false
	}
	for i, node := range nodes {
		isProving := v.Deal(node) != nil && !slices.Contains(v.Missing, node)
		if errs[i] != nil && isProving {
			return false
		}
	}
	return p.options.Rewrite || v.Root.Survives(slices.Concat(v.Lapsed(), v.Missing)...) < 0
}

// placeAnew takes the nodes of a cut-off put if they still suit, and otherwise the best that it finds. asked may be zero.
func (p *plan) placeAnew(ctx context.Context, earlier attempt, size uint64, asked transfer.Layout, sharesNodes bool) error {
	canResume := earlier.Header != nil && (asked == transfer.Layout{} || asked == earlier.Layout())
	if canResume && p.stillSuit(ctx, earlier, size) {
		p.root.Data, p.root.Holders = earlier.Data, earlier.Holders
		return nil
	}
	candidates, err := p.transfer.Candidates(ctx, p.root.Term)
	if err != nil {
		return err
	}
	layout, holders, err := p.transfer.PlaceOverLeftovers(ctx, candidates, size, asked, sharesNodes)
	if err != nil {
		return err
	}
	p.root.Data, p.root.Holders = uint8(layout.Data), holders
	return parallel.First(p.prepare(ctx, root.NodesOf(holders)))
}

// stillSuit reports whether the nodes of a cut-off put can take the rest of it.
func (p *plan) stillSuit(ctx context.Context, earlier attempt, size uint64) bool {
	nodes := root.NodesOf(earlier.Holders)
	needed := transfer.RoomFor(size-min(size, earlier.bytes), earlier.Layout(), columnsEach(earlier.Holders))
	errs := parallel.Try(len(nodes), len(nodes), func(i int) error {
		offer, err := p.askOffer(ctx, nodes[i])
		if err == nil && (offer.MaxSlots < p.root.Term || !p.transfer.HasRoom(ctx, nodes[i], offer, needed)) {
			return p2p.Full
		}
		return err
	})
	return parallel.First(errs) == nil && parallel.First(p.prepare(ctx, nodes)) == nil
}

func (p *plan) askOffer(ctx context.Context, node ledger.Identity) (p2p.Offer, error) {
	return p2p.Call(ctx, p.dealer.Host, node, p2p.MethodOffer, p.old.ID.Owner)
}

// warnOfRoom says early what would otherwise show only after a long upload. Compression may yet make it fit.
func (p *plan) warnOfRoom(ctx context.Context, earlier attempt) {
	r := p.old.Root
	uploadsAll := r.Legacy != nil || p.options.Rewrite
	if !uploadsAll || !p.hasSource() {
		return
	}
	nodes := root.NodesOf(r.Holders)
	needed := transfer.RoomFor(r.Bytes-min(r.Bytes, earlier.bytes), layoutOf(p.old), columnsEach(r.Holders))
	parallel.Each(len(nodes), len(nodes), func(i int) {
		offer, err := p.askOffer(ctx, nodes[i])
		if err == nil && !p.transfer.HasRoom(ctx, nodes[i], offer, needed) {
			p.dealer.Notify("warning: storage node %s has %s free, and may need %s beside the old version; `stornad repair --replace %s` moves its share",
				nodes[i].Short(), units.Size(offer.Free), units.Size(needed), nodes[i])
		}
	})
}

// prepare readies nodes for an upload, and returns each one's error.
func (p *plan) prepare(ctx context.Context, nodes []ledger.Identity) []error {
	if p.options.DryRun {
		return make([]error, len(nodes))
	}
	return parallel.Try(len(nodes), len(nodes), func(i int) error { return p.transfer.Prepare(ctx, nodes[i], p.keys) })
}

// goOnWithout adds the nodes that failed to those that are down, if the update can do without them.
func (p *plan) goOnWithout(nodes []ledger.Identity, errs []error) error {
	var failures []error
	for i, err := range errs {
		if err == nil {
			continue
		}
		if !transfer.IsDown(err) {
			return err
		}
		p.down = append(p.down, nodes[i])
		failures = append(failures, err)
	}
	if len(failures) > 0 && !p.canDoWithout(p.down) {
		return fmt.Errorf("%w; an update must leave one spare share, and keep the scheme while a node is down, "+
			"so wait for it, or replace it with `stornad repair`", failures[0])
	}
	for _, err := range failures {
		p.dealer.Notify("%v; going on without it", err)
	}
	return nil
}

// canDoWithout reports whether the update may go on without these nodes. One spare column must
// remain, and a deal that is left alone keeps its key, which all of a volume's must share.
func (p *plan) canDoWithout(down []ledger.Identity) bool {
	if len(down) == 0 {
		return true
	}
	keepsKey := !p.old.Live() || p.keys.Match(&p.old.Newest.Terms)
	return p.root.Spare(down...) > 0 && keepsKey
}

func (p *plan) answering() []ledger.Identity {
	return slices.DeleteFunc(root.NodesOf(p.root.Holders), func(node ledger.Identity) bool { return slices.Contains(p.down, node) })
}

func (p *plan) newUploader(ctx context.Context) *transfer.Uploader {
	target := transfer.Target{Code: p.next.Store.Code(), Keys: p.keys, Holders: p.root.Holders, Down: p.down, Allows: p.canDoWithout}
	return p.transfer.NewUploader(ctx, target)
}
