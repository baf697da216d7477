package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
)

// diagnose finds each node's missing chunks, and returns why the others must be replaced.
func (r *repairing) diagnose(ctx context.Context) (map[ledger.Identity]error, error) {
	lost := r.examine(ctx, root.NodesOf(r.holders))
	// Checking one node can take hours, in which another that did not answer may have come back.
	for checked := len(r.missing); checked > 0; {
		absent := slices.DeleteFunc(root.NodesOf(r.holders), func(node ledger.Identity) bool { return !p2p.Curable(lost[node]) })
		again := r.examine(ctx, absent)
		for _, node := range absent {
			delete(lost, node)
		}
		maps.Copy(lost, again)
		checked = len(absent) - len(again)
	}
	online := latest.Once(func() bool { return r.transfer.ReachesTimeNode(ctx) })
	for node, err := range lost {
		if errors.Is(err, transfer.ErrOffline) || p2p.Curable(err) && !slices.Contains(r.plan.Spare, node) && !online() {
			return nil, cmp.Or(ctx.Err(), transfer.ErrOffline)
		}
	}
	return lost, nil
}

func (r *repairing) examine(ctx context.Context, nodes []ledger.Identity) map[ledger.Identity]error {
	wanted, table := r.wanted(), transfer.HoldingsOf(r.holders, r.chunks)
	unserved := make([]error, len(nodes))
	missing := make([]ledger.Labels, len(nodes))
	errs := parallel.Try(len(nodes), len(nodes), func(i int) error {
		if slices.Contains(r.plan.Replace, nodes[i]) {
			return fmt.Errorf("storage node %s is to be replaced", nodes[i].Short())
		}
		labels := wanted[nodes[i]]
		if r.plan.Suspects != nil && r.volume.Deal(nodes[i]) != nil && !slices.Contains(r.volume.Root.Behind, nodes[i]) {
			labels = labels.Intersect(r.plan.Suspects[nodes[i]])
		}
		room, err := r.roomOn(ctx, nodes[i])
		if err == nil {
			missing[i], err = r.inspect(ctx, nodes[i], labels)
		}
		if err != nil {
			return err
		}
		if missing[i].Count() > room/por.ChunkSize && missing[i].Count() == wanted[nodes[i]].Count() {
			return transfer.NodeError(nodes[i], p2p.Full.Errorf("it has freed its share, and has no room for it again"))
		}
		absent := missing[i].Union(table[nodes[i]].Minus(wanted[nodes[i]]))
		err = r.fetcher.TestRead(ctx, nodes[i], r.samples, absent)
		if r.mayBeThiefsChunk(nodes[i], err) {
			unserved[i] = err
			return nil
		}
		return err
	})
	r.unmended = cmp.Or(r.unmended, parallel.First(unserved))
	lost := map[ledger.Identity]error{}
	for i, node := range nodes {
		if errs[i] != nil {
			lost[node] = errs[i]
		} else {
			r.missing[node] = missing[i]
		}
	}
	return lost
}

// mayBeThiefsChunk reports a failed test read that is no reason to give a node up. A thief can store chunks that
// do not decrypt, and under a lock a node that proves its deal cannot be replaced anyway.
func (r *repairing) mayBeThiefsChunk(node ledger.Identity, err error) bool {
	return r.volume.Locked() && errors.Is(err, stripe.ErrForged) && !slices.Contains(r.volume.Missing, node)
}

// roomOn returns the bytes that a node will take. One whose deal has run out need not take another.
func (r *repairing) roomOn(ctx context.Context, node ledger.Identity) (uint64, error) {
	if r.volume.Deal(node) != nil {
		return math.MaxUint64, nil
	}
	offer, err := transfer.Call(ctx, r.transfer, node, p2p.MethodOffer, r.volume.ID.Owner)
	if err == nil && offer.MaxSlots < r.slotsLeft() {
		err = p2p.Denied.Errorf("its longest term is %s", units.Duration(time.Duration(offer.MaxSlots)*r.dealer.Genesis.Period()))
	}
	return offer.Free, transfer.NodeError(node, err)
}

func (r *repairing) inspect(ctx context.Context, node ledger.Identity, wanted ledger.Labels) (ledger.Labels, error) {
	if err := r.transfer.Prepare(ctx, node, r.keys); err != nil {
		return nil, err
	}
	return r.transfer.Missing(ctx, node, wanted, r.keys.ChunkShelves()...)
}

// testReads is how many random chunks are fetched from each node.
const testReads = 8

// samples returns random stripes. A page of the table that cannot be read is for the rebuilding to report.
func samples(ctx context.Context, store *stripe.Store) (stripes []*stripe.Stripe, err error) {
	for range testReads {
		s, err := store.Sample(ctx)
		if err == nil {
			stripes = append(stripes, s)
		} else if !stripe.IsHole(err) {
			return nil, err
		}
	}
	return stripes, nil
}

// TestRead fetches a few random chunks from each of a volume's nodes, and waits for none that does not answer.
func (s *Service) TestRead(ctx context.Context, v *lookup.Volume) error {
	t := s.dealer.Transfer(v)
	fetcher := t.FetcherOf(v)
	store, err := reading.OpenStore(ctx, v, fetcher)
	if err != nil {
		return err
	}
	stripes, err := samples(ctx, store)
	if err != nil {
		return err
	}
	for _, node := range root.NodesOf(v.Root.Holders) {
		if slices.Contains(v.Root.Behind, node) {
			continue
		}
		t.Abandon(node)
		if err := fetcher.TestRead(ctx, node, stripes, nil); err != nil {
			return err
		}
	}
	return nil
}
