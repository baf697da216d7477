package transfer

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

const (
	// maxReclaims bounds the tries of one step, since a node can claim to have made room for ever.
	maxReclaims = 8
	// inUseWait outlasts the minute in which a node notices that an upload's sender has died.
	inUseWait  = 75 * time.Second
	inUsePause = 500 * time.Millisecond
)

// A Reclaim is what a transfer needs to free leftovers: the owner's chunks that failed or cut-off uploads left on a
// node. The node decides what a leftover is, so nothing that a transfer asks can free stored data.
type Reclaim struct {
	Grant ledger.Grant
	// Size is the ledger's, as the owner has seen it.
	Size uint64
	// Resumed is nil if the transfer builds on no earlier attempt.
	Resumed Resumed
}

// Resumed is the chunks of earlier attempts that a put may build on. It is safe for concurrent use.
type Resumed interface {
	// GiveUp makes the put do without those that it has not used so far.
	GiveUp()
	// Unneeded returns the labels on a node that the put will not use.
	Unneeded(node ledger.Identity) ledger.Labels
}

// WholeExtents returns every label in the extents of these labels.
func WholeExtents(labels ledger.Labels) ledger.Labels {
	whole := make(ledger.Labels, len(labels))
	for i, r := range labels {
		whole[i] = ledger.Range{Extent: r.Extent, End: math.MaxUint32}
	}
	return whole.Union(nil)
}

func (t *Transfer) touch(node ledger.Identity, extent por.Extent) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.touchLocked(node, extent)
}

func (t *Transfer) touchLocked(node ledger.Identity, extent por.Extent) {
	if t.touched[node] == nil {
		t.touched[node] = map[por.Extent]bool{}
	}
	t.touched[node][extent] = true
}

// needs returns the labels on a node that the transfer may still rely on.
func (t *Transfer) needs(node ledger.Identity) ledger.Labels {
	var labels ledger.Labels
	t.mu.Lock()
	for extent := range t.touched[node] {
		labels = append(labels, ledger.Range{Extent: extent})
	}
	t.mu.Unlock()
	labels = WholeExtents(labels)
	if t.Reclaim.Resumed != nil {
		labels = labels.Minus(t.Reclaim.Resumed.Unneeded(node))
	}
	return labels
}

// ownLeftovers selects those of the transfer's volume.
func (t *Transfer) ownLeftovers(keep ledger.Labels) p2p.LeftoversRequest {
	only := []tree.Hash{t.volumeID.Alias}
	return p2p.LeftoversRequest{Grant: t.Reclaim.Grant, Size: t.Reclaim.Size, Only: only, Keep: keep}
}

// otherLeftovers selects those of the owner's other volumes, each in one request. This home names the puts that it knows
// to have failed. Of the rest, the node spares any that may be running from another home.
func (t *Transfer) otherLeftovers() []p2p.LeftoversRequest {
	failed := slices.DeleteFunc(t.Memory.LatelyFailed(), func(alias tree.Hash) bool { return alias == t.volumeID.Alias })
	except := slices.Concat(t.Memory.Running(), failed, []tree.Hash{t.volumeID.Alias})
	silent := p2p.LeftoversRequest{Grant: t.Reclaim.Grant, Size: t.Reclaim.Size, Except: except}
	if len(failed) == 0 {
		return []p2p.LeftoversRequest{silent}
	}
	return []p2p.LeftoversRequest{{Grant: t.Reclaim.Grant, Size: t.Reclaim.Size, Only: failed}, silent}
}

func (t *Transfer) mayReclaim(err error) bool { return t.Reclaim != nil && errors.Is(err, p2p.Full) }

// retryWithRoom repeats a step that failed with err, for as long as the node is full and leftovers make room on it.
func (t *Transfer) retryWithRoom(
	ctx context.Context, node ledger.Identity, access p2p.Access, err error, step func() error,
) error {
	for tries := 0; tries < maxReclaims && t.mayReclaim(err); tries++ {
		// The node frees nothing on a shelf that the refused upload still has open.
		_ = t.Host.SettleUploads(ctx, node, access.Shelf) // if this fails, so does what follows
		// The first try is worth making in any case, since the upload to a second shelf may have made the room.
		if !t.makeRoom(ctx, node) && tries > 0 {
			break
		}
		err = step()
	}
	if t.mayReclaim(err) {
		t.mu.Lock()
		t.outOfRoom = true
		t.mu.Unlock()
	}
	return err
}

// makeRoom frees leftovers on a node, and reports whether there were any. Those that this put may need go last.
func (t *Transfer) makeRoom(ctx context.Context, node ledger.Identity) bool {
	own := func() []p2p.LeftoversRequest { return []p2p.LeftoversRequest{t.ownLeftovers(t.needs(node))} }
	all := func() []p2p.LeftoversRequest { return append(own(), t.otherLeftovers()...) }
	freed, err := t.discardFirst(ctx, node, all)
	if freed > 0 || err != nil || t.Reclaim.Resumed == nil {
		return freed > 0
	}
	t.Reclaim.Resumed.GiveUp()
	freed, _ = t.discardFirst(ctx, node, own) // the caller reports that the node is full
	return freed > 0
}

// discardFirst sends the requests in turn until one frees something. It waits a while for leftovers that are in use.
func (t *Transfer) discardFirst(
	ctx context.Context, node ledger.Identity, requests func() []p2p.LeftoversRequest,
) (freed uint64, err error) {
	deadline := time.Now().Add(min(inUseWait, t.Patience))
	for {
		inUse := false
		for _, request := range requests() {
			reply, err := Call(ctx, t, node, p2p.MethodDiscard, request)
			if err != nil || reply.Bytes > 0 {
				return reply.Bytes, NodeError(node, err)
			}
			inUse = inUse || reply.InUse
		}
		if !inUse {
			return 0, nil
		}
		if time.Now().After(deadline) || !latest.Sleep(ctx, inUsePause) {
			return 0, NodeError(node, errInUse)
		}
	}
}

var errInUse = errors.New("an upload of the volume is still under way")

// DiscardAll frees all of the volume's leftovers on these nodes. It returns their bytes, and each node's error.
func (t *Transfer) DiscardAll(ctx context.Context, nodes []ledger.Identity) (total uint64, errs []error) {
	freed := make([]uint64, len(nodes))
	own := func() []p2p.LeftoversRequest { return []p2p.LeftoversRequest{t.ownLeftovers(nil)} }
	errs = parallel.Try(len(nodes), 32, func(i int) (err error) {
		t.Abandon(nodes[i])
		freed[i], err = t.discardFirst(ctx, nodes[i], own)
		return err
	})
	for _, bytes := range freed {
		total += bytes
	}
	return total, errs
}

// Tidy is DiscardAll for a caller that must not be held up. What it misses goes when its hold ends, or the room is needed.
func (t *Transfer) Tidy(ctx context.Context, nodes []ledger.Identity) {
	ctx, cancel := context.WithTimeout(ctx, quietWait)
	defer cancel()
	parallel.Each(len(nodes), len(nodes), func(i int) {
		_, _ = p2p.Call(ctx, t.Host, nodes[i], p2p.MethodDiscard, t.ownLeftovers(nil))
	})
}

// countLeftovers returns the room that the requests' leftovers take on a node, as far as the node says.
func (t *Transfer) countLeftovers(ctx context.Context, node ledger.Identity, requests []p2p.LeftoversRequest) uint64 {
	var bytes uint64
	for _, request := range requests {
		reply, _ := p2p.Call(ctx, t.Host, node, p2p.MethodLeftovers, request)
		bytes += reply.Bytes
	}
	return bytes
}

// HasRoom reports whether a node can take that many more bytes, if the leftovers of other volumes make way.
func (t *Transfer) HasRoom(ctx context.Context, node ledger.Identity, offer p2p.Offer, bytes uint64) bool {
	return offer.Free >= bytes || t.countLeftovers(ctx, node, t.otherLeftovers()) >= bytes-offer.Free
}

// PlaceOverLeftovers is Place, but counts the owner's leftovers as room if the volume would otherwise get fewer nodes.
// It frees nothing: the upload does, if it finds a node full.
func (t *Transfer) PlaceOverLeftovers(
	ctx context.Context, candidates []Candidate, bytes uint64, asked Layout, sharing bool,
) (Layout, []ledger.Identity, error) {
	countNodes := func(candidates []Candidate) int {
		_, holders, _ := Place(candidates, bytes, asked, sharing) // a failure gives no holders
		return len(root.NodesOf(holders))
	}
	roomy := slices.Clone(candidates)
	for i := range roomy {
		roomy[i].free = math.MaxUint64
	}
	if countNodes(candidates) == countNodes(roomy) {
		return Place(candidates, bytes, asked, sharing)
	}
	parallel.Each(len(roomy), 32, func(i int) {
		node := candidates[i].id
		leftovers := t.countLeftovers(ctx, node, append(t.otherLeftovers(), t.ownLeftovers(nil)))
		roomy[i].free = candidates[i].free + leftovers
	})
	return Place(roomy, bytes, asked, sharing)
}
