package manage

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// AskKeeper asks a keeper what it has done for one of the owner's volumes.
func (m *Manager) AskKeeper(ctx context.Context, keeper ledger.Identity, id ledger.VolumeID) (p2p.Upkeep, error) {
	return p2p.Call(ctx, m.dealer.Host, keeper, p2p.MethodKept, p2p.KeptRequest{Grant: m.dealer.Owner.Grant, Volume: id})
}

// AddKeeper gives a keeper a mandate for that many slots. It may replace a node that has missed grace slots in a row.
func (m *Manager) AddKeeper(ctx context.Context, name string, keeper ledger.Identity, slots, grace uint64) (*lookup.Volume, error) {
	return m.changeCustody(ctx, name, func(v *lookup.Volume, next *ledger.Custody) error {
		next.Mandates = slices.DeleteFunc(next.Mandates, func(old ledger.Mandate) bool { return old.Keeper == keeper || old.Until < v.Head.Size })
		switch {
		case slices.Contains(v.Root.Holders, keeper):
			return fault.Inputf("%s stores part of %q, so it cannot be its keeper: it could rebuild its chunks on demand, and keep none", keeper.Short(), name)
		case len(next.Mandates) == ledger.MaxMandates:
			return fault.Inputf("a volume has at most %d keepers; remove one first", ledger.MaxMandates)
		case len(v.Root.Holders) > root.MaxTaggedColumns:
			return root.ErrTooWide
		}
		sealed, err := keyring.SealRepairKey(keeper, v.ID, root.RepairKey(v.Key))
		if err != nil {
			return fault.Inputf("%s is no node's peer ID", keeper)
		}
		if err := m.checkKeeper(ctx, keeper, v); err != nil {
			return err
		}
		next.Mandates = append(next.Mandates, ledger.Mandate{Keeper: keeper, Until: v.TermEnd(slots), Grace: grace, RepairKey: sealed})
		return nil
	})
}

// checkKeeper fails for a node that refuses to keep the volume. One that does not answer may yet be started.
func (m *Manager) checkKeeper(ctx context.Context, keeper ledger.Identity, v *lookup.Volume) error {
	answer, err := m.AskKeeper(ctx, keeper, v.ID)
	switch {
	case p2p.Curable(err):
		m.dealer.Notify("warning: keeper %s does not answer, so nothing looks after %q until it runs; check its peer ID", keeper.Short(), v.Root.Name)
	case err != nil:
		refusal := fault.Inputf("%s will not keep %q (%w); a keeper runs with `stornad run --role mirror --keeper`", keeper.Short(), v.Root.Name, err)
		return cmp.Or(ctx.Err(), refusal)
	case answer.Problem != "":
		m.dealer.Notify("warning: keeper %s says: %q", keeper.Short(), answer.Problem)
	}
	return nil
}

// RemoveKeeper ends a keeper's mandate.
func (m *Manager) RemoveKeeper(ctx context.Context, name string, keeper ledger.Identity) (*lookup.Volume, error) {
	return m.changeCustody(ctx, name, func(_ *lookup.Volume, next *ledger.Custody) error {
		if !next.Names(keeper) {
			return fault.Inputf("%s is no keeper of %q; `stornad keeper ls` lists them", keeper.Short(), name)
		}
		next.Mandates = slices.DeleteFunc(next.Mandates, func(old ledger.Mandate) bool { return old.Keeper == keeper })
		return nil
	})
}

// Lock locks a volume for that many slots from now.
func (m *Manager) Lock(ctx context.Context, name string, slots uint64) (*lookup.Volume, error) {
	return m.changeCustody(ctx, name, func(v *lookup.Volume, next *ledger.Custody) error {
		until := v.TermEnd(slots)
		first, last := v.Ends()
		hasStragglers := len(v.Root.Behind)+len(v.Lapsed()) > 0
		switch {
		case v.Locked() && until < next.Lock.Until:
			return fault.Inputf("%q is locked until %s already, and a lock is never shortened", name, units.Date(v.Head.Estimate(next.Lock.Until)))
		case last < until:
			short := time.Duration(until-last+max((until-last)/100, 12)) * m.dealer.Genesis.Period()
			return fault.Inputf("the term of %q ends at %s, before the lock would; first run `stornad extend` with its name and --for %s",
				name, units.Date(v.Head.Estimate(last)), units.Duration(short))
		case first < until || !v.Locked() && hasStragglers:
			return fault.Inputf("some storage nodes of %q missed a put or a renewal; first run `stornad repair`", name)
		}
		next.Lock.Until = until
		// One that has ended goes on, if no put has pruned since.
		if next.Lock.Version == 0 {
			next.Lock.Version, next.Lock.Since = v.Version()+1, v.Head.Size
		}
		return nil
	})
}

// changeCustody claims a volume, and commits what change makes of its lock and mandates.
func (m *Manager) changeCustody(ctx context.Context, name string, change func(v *lookup.Volume, next *ledger.Custody) error) (*lookup.Volume, error) {
	v, release, err := m.dealer.ChangeStored(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	switch {
	case !v.Head.Tallied():
		return nil, fault.Inputf("the ledger has no keepers or locks until its admin runs `stornad admin upgrade`")
	case v.Root.Legacy != nil:
		return nil, fault.Inputf("%q is of format 1, which has no keepers or locks; one put converts it", name)
	case v.Newest.Terms.Scheme != ledger.SchemePublic:
		return nil, fault.Inputf("keepers and locks serve the default scheme and index, and %q has another", name)
	}
	var changed *lookup.Volume
	err = m.dealer.RetryOnConflict(ctx, v, func(v *lookup.Volume) (err error) {
		next := &ledger.Custody{Lock: v.Custody().Lock, Mandates: slices.Clone(v.Custody().Mandates)}
		if err := change(v, next); err != nil {
			return err
		}
		changed, err = m.commitCustody(ctx, v, next)
		return err
	})
	return changed, err
}

func (m *Manager) commitCustody(ctx context.Context, v *lookup.Volume, next *ledger.Custody) (*lookup.Volume, error) {
	t := m.dealer.Transfer(v)
	redraft, err := m.upkeep.Redraft(ctx, t, v)
	if err != nil {
		return nil, err
	}
	redraft.Custody = next
	// A first custody must say what the absent nodes are to hold, and only the table knows. A later one reads
	// nothing, so that a keeper can be dismissed whatever state the volume is in.
	if len(redraft.Lists) < v.Root.Quorum().Nodes && len(v.Custody().Shares) == 0 {
		store, err := reading.OpenStore(ctx, v, t.FetcherOf(v))
		if err != nil {
			return nil, err
		}
		redraft.Shares = transfer.HoldingsOf(v.Root.Holders, store.Chunks())
	}
	v, _, err = m.dealer.Commit(ctx, t, v, redraft.Draft, true)
	return v, err
}
