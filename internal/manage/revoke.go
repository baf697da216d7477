package manage

import (
	"context"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
)

// DelegatedKeys returns the keys of a volume that must be delegated.
func (m *Manager) DelegatedKeys(v *lookup.Volume) (*keyring.Keys, error) {
	if v.Newest.Terms.Scheme != ledger.SchemeDelegated {
		return nil, fault.Inputf("volume %q is public, so it has no auditor's key, and `stornad receipt` lets anyone audit it", v.Root.Name)
	}
	return m.dealer.Owner.KeysOf(&v.Newest.Terms)
}

// A Revocation says what Revoke did: From is the first slot that the old key cannot verify.
type Revocation struct{ From, Tags uint64 }

// Revoke gives a delegated volume a new auditor's key, and rewrites each chunk's audit tag.
func (m *Manager) Revoke(ctx context.Context, name string) (*Revocation, error) {
	v, release, err := m.dealer.ChangeStored(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	old, err := m.DelegatedKeys(v)
	if err != nil {
		return nil, err
	}
	if len(v.Root.Behind) > 0 {
		return nil, fmt.Errorf("storage node %s missed a put, so the old key stays in force; revoke again after `stornad repair`", v.Root.Behind[0].Short())
	}
	d := dealing.Draft{Salt: v.Salt, Root: v.Root, Keys: m.dealer.Owner.DelegatedKeys(v.ID, old.Delegated.Next()), Lists: transfer.Listings{}, Base: v.Record.Base}
	var total uint64
	for _, deal := range v.Deals {
		d.Lists[deal.Terms.Provider], total = transfer.ListingOf(deal), total+deal.Chunks()
	}
	t := m.dealer.Transfer(v)
	defer t.KeepHolds(ctx)()
	count := m.dealer.Counter(total * auditTagSize)
	err = parallel.First(parallel.Try(len(v.Deals), len(v.Deals), func(i int) error {
		return retag(ctx, t, v.Deals[i], old, d.Keys, func(tags int) { count(uint64(tags) * auditTagSize) })
	}))
	if err != nil {
		return nil, fmt.Errorf("%w; the old key stays in force. Revoke again when the node is back, or after `stornad repair`", err)
	}
	if v, err = m.dealer.Unchanged(ctx, t, v); err != nil {
		return nil, err
	}
	if len(v.Deals) != len(d.Lists) || slices.ContainsFunc(v.Deals, func(deal *ledger.Deal) bool { return d.Lists[deal.Terms.Provider].Ranges() == 0 }) {
		return nil, dealing.Conflictf("its deals changed in the meantime; run the command again")
	}
	if v, _, err = m.dealer.Commit(ctx, t, v, d, true); err != nil {
		return nil, err
	}
	return &Revocation{v.Newest.Admitted + 1, total}, nil
}

const auditTagSize = por.TagSize + dpos.SpareSize

func retag(ctx context.Context, t *transfer.Transfer, deal *ledger.Deal, old, next *keyring.Keys, rewrote func(tags int)) error {
	node := deal.Terms.Provider
	if err := t.Prepare(ctx, node, next); err != nil {
		return err
	}
	return t.SendAll(ctx, node, next.Shelves[1], func(send func(p2p.Chunk) error) error {
		for part := range deal.Labels.Split(p2p.MaxTags) {
			labels := slices.Collect(part.All())
			tags, err := transfer.Call(ctx, t, node, p2p.MethodTags, p2p.TagsRequest{Access: old.Shelves[1], Labels: part})
			if err != nil {
				return err
			}
			if tags, err = next.Delegated.Retag(old.Delegated, labels, tags); err != nil {
				return ledger.RuleProof.Errorf("%w, so replace it with `stornad repair --replace %s`", err, node)
			}
			for i, tag := range tags {
				if err := send(keyring.AuditChunk(labels[i], tag)); err != nil {
					return err
				}
			}
			rewrote(len(tags))
		}
		return nil
	})
}
