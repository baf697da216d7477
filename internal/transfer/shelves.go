package transfer

import (
	"context"
	"errors"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
)

// Prepare makes sure that a node has the powers to check and prove the owner's tags.
func (t *Transfer) Prepare(ctx context.Context, node ledger.Identity, k *keyring.Keys) error {
	for _, access := range k.ChunkShelves() {
		request := p2p.PrepareRequest{Access: access}
		ready, err := Call(ctx, t, node, p2p.MethodPrepare, request)
		if err == nil && !ready {
			request.Powers = k.Powers[access.Shelf.Kind]()
			send := func() (err error) {
				ready, err = Call(ctx, t, node, p2p.MethodPrepare, request)
				return err
			}
			err = t.retryWithRoom(ctx, node, access, send(), send)
			if err == nil && !ready {
				err = errors.New("it did not keep the key's powers")
			}
		}
		if err != nil {
			return NodeError(node, err)
		}
	}
	return nil
}

// Powers returns a shelf's powers from the first node that has the true ones, or nil.
func (t *Transfer) Powers(ctx context.Context, nodes []ledger.Identity, access p2p.Access) []byte {
	key, _ := por.ParsePublicKey(access.Shelf.Key) // the ledger has checked it
	for _, node := range nodes {
		raw, _ := Call(ctx, t, node, p2p.MethodPowers, access) // the next node is asked
		if powers, err := por.ParsePowers(raw); err == nil && powers.Check(key) == nil {
			return raw
		}
	}
	return nil
}

// Notices returns those of the deals' nodes that are leaving, each with its cause.
func (t *Transfer) Notices(ctx context.Context, deals []*ledger.Deal) map[ledger.Identity]ledger.Cause {
	causes := make([]ledger.Cause, len(deals))
	parallel.Each(len(deals), len(deals), func(i int) {
		causes[i].Notice, _ = p2p.Call(ctx, t.Host, deals[i].Terms.Provider, p2p.MethodNotice, deals[i].CID) // one that does not answer has given none
	})
	notices := map[ledger.Identity]ledger.Cause{}
	for i, deal := range deals {
		if node := deal.Terms.Provider; causes[i].Check(t.Genesis.ID(), deal.CID, node, 0, 1) == nil {
			notices[node] = causes[i]
		}
	}
	return notices
}

// Missing has a node read these labels on each shelf, and returns those that it lacks or finds damaged.
func (t *Transfer) Missing(ctx context.Context, node ledger.Identity, labels ledger.Labels, shelves ...p2p.Access) (missing ledger.Labels, err error) {
	for _, access := range shelves {
		for part := range labels.Split(p2p.MaxScrubbed) {
			lacking, err := t.scrub(ctx, node, access, part)
			if err != nil {
				return nil, NodeError(node, err)
			}
			missing = append(missing, lacking...)
			t.relyOn(node, access, part.Minus(lacking))
		}
	}
	return missing.Union(nil), nil
}

// HoldingAny returns the nodes that have the last label of some range. Each is asked once, and reads no chunk.
func (t *Transfer) HoldingAny(ctx context.Context, nodes []ledger.Identity, access p2p.Access, labels ledger.Labels) (holding []ledger.Identity) {
	var last []por.Label
	for _, r := range labels[:min(len(labels), p2p.MaxScrubbed)] {
		last = append(last, por.Label{Extent: r.Extent, Offset: r.End - 1})
	}
	request, holds := p2p.MissingRequest{Access: access, Labels: ledger.LabelsOf(last...)}, make([]bool, len(nodes))
	parallel.Each(len(nodes), 32, func(i int) {
		missing, err := p2p.Call(ctx, t.Host, nodes[i], p2p.MethodMissing, request)
		holds[i] = err == nil && missing.Count() < request.Labels.Count()
	})
	for i, node := range nodes {
		if holds[i] {
			holding = append(holding, node)
		}
	}
	return holding
}

// Survey is Missing for the chunks of several nodes at once. It lists only those that lack any, and gives each one's error.
func (t *Transfer) Survey(ctx context.Context, k *keyring.Keys, nodes []ledger.Identity, wanted Holdings) (Holdings, []error) {
	missing := make([]ledger.Labels, len(nodes))
	errs := parallel.Try(len(nodes), len(nodes), func(i int) (err error) {
		missing[i], err = t.Missing(ctx, nodes[i], wanted[nodes[i]], k.ChunkShelves()...)
		return err
	})
	lacking := Holdings{}
	for i, node := range nodes {
		if len(missing[i]) > 0 {
			lacking[node] = missing[i]
		}
	}
	return lacking, errs
}

// Damage asks nodes what they have found lost by themselves, and lists those that know of any: with their chunks, or with
// none if only segments are lost. more says that one has lost count. A node that does not answer is not waited for.
func (t *Transfer) Damage(ctx context.Context, k *keyring.Keys, nodes []ledger.Identity) (damaged Holdings, more bool) {
	reports := make([]p2p.DamageReport, len(nodes)*len(k.Shelves))
	parallel.Each(len(reports), len(reports), func(i int) {
		if report, err := p2p.Call(ctx, t.Host, nodes[i%len(nodes)], p2p.MethodDamage, k.Shelves[i/len(nodes)]); err == nil && report.Labels.Valid() {
			reports[i] = report
		}
	})
	damaged = Holdings{}
	for i, report := range reports {
		if more = more || report.More; len(report.Labels) == 0 {
			continue
		}
		if k.Shelves[i/len(nodes)].Shelf.Kind == p2p.Segments {
			report.Labels = nil
		}
		damaged[nodes[i%len(nodes)]] = damaged[nodes[i%len(nodes)]].Union(report.Labels)
	}
	return damaged, more
}

// smallScrub is for a node that did not get through a whole request: its disk may be slow or busy.
const smallScrub = p2p.MaxScrubbed / 16

func (t *Transfer) scrub(ctx context.Context, node ledger.Identity, access p2p.Access, labels ledger.Labels) (missing ledger.Labels, err error) {
	request := p2p.MissingRequest{Access: access, Labels: labels, Scrub: true}
	if missing, err = p2p.Call(ctx, t.Host, node, p2p.MethodMissing, request); p2p.Curable(err) {
		for request.Labels = range labels.Split(smallScrub) {
			var lacking ledger.Labels
			if lacking, err = Call(ctx, t, node, p2p.MethodMissing, request); err != nil || !lacking.Valid() {
				missing = lacking
				break
			}
			missing = missing.Union(lacking)
		}
	}
	if err == nil && (!missing.Valid() || len(missing.Minus(labels)) > 0) {
		err = errors.New("it reported chunks that were not asked about")
	}
	return missing, err
}
