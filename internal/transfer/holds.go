package transfer

import (
	"context"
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
const renewHoldsEvery = time.Hour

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
	return latest.Every(ctx, min(renewHoldsEvery, 12*t.Genesis.Period()), t.renewHolds)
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
