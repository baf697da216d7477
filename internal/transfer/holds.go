package transfer

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A node frees an extent that no deal covers a day after its last use, and on a slow link
// a transfer takes longer. So it asks after one chunk of each extent, which counts as a use.
// That also tells the node that the transfer is running, so it comes several times within p2p.UploadSilence.
const renewHoldsEvery = time.Minute

type hold struct {
	node  ledger.Identity
	shelf tree.Hash
}

type heldLabels struct {
	access  p2p.Access
	offsets map[por.Extent]uint32
}

// relyOn notes labels that a node has, and must keep until the transfer ends.
func (t *Transfer) relyOn(node ledger.Identity, access p2p.Access, labels ledger.Labels) {
	t.mu.Lock()
	defer t.mu.Unlock()
	key := hold{node, access.Shelf.ID()}
	if t.holds[key].offsets == nil {
		t.holds[key] = heldLabels{access, map[por.Extent]uint32{}}
	}
	for _, r := range labels {
		t.holds[key].offsets[r.Extent] = r.Start
		t.touchLocked(node, r.Extent)
	}
}

// KeepHolds renews them until stop is called.
func (t *Transfer) KeepHolds(ctx context.Context) (stop func()) {
	stopRenewing := latest.Every(ctx, min(renewHoldsEvery, 12*t.Genesis.Period()), t.renewHolds)
	return func() {
		stopRenewing()
		t.yieldRoom(ctx)
	}
}

// yieldRoom tells the nodes that a transfer that ran out of room has ended. What it has filled them with would
// otherwise be spared for minutes, and fail the running put of another home.
func (t *Transfer) yieldRoom(ctx context.Context) {
	t.mu.Lock()
	outOfRoom, holds := t.outOfRoom, maps.Clone(t.holds)
	t.mu.Unlock()
	if !outOfRoom {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, quietWait)
	defer cancel()
	keys := slices.Collect(maps.Keys(holds))
	parallel.Each(len(keys), len(keys), func(i int) {
		node, access := keys[i].node, holds[keys[i]].access
		// An upload that ended later would count as a use. If either call fails, the node goes by the silence.
		_ = t.Host.SettleUploads(ctx, node, access.Shelf)
		_, _ = p2p.Call(ctx, t.Host, node, p2p.MethodIdle, access)
	})
}

func (t *Transfer) renewHolds(ctx context.Context) {
	var nodes []ledger.Identity
	var requests []p2p.MissingRequest
	t.mu.Lock()
	for key, held := range t.holds {
		var labels []por.Label
		for extent, offset := range held.offsets {
			labels = append(labels, por.Label{Extent: extent, Offset: offset})
		}
		for part := range ledger.LabelsOf(labels...).Split(p2p.MaxChecked) {
			nodes, requests = append(nodes, key.node), append(requests, p2p.MissingRequest{Access: held.access, Labels: part})
		}
	}
	t.mu.Unlock()
	parallel.Each(len(nodes), len(nodes), func(i int) {
		_, _ = p2p.Call(ctx, t.Host, nodes[i], p2p.MethodMissing, requests[i]) // a node signs only for what it still has
	})
}
