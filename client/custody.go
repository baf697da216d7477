package client

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

// defaultGraceSlots is how many slots in a row a node may miss before a keeper moves its share.
const defaultGraceSlots = ledger.LockGrace

// defaultMandate outlasts most owners' attention.
const defaultMandate = 10 * units.Year

// MandateOptions adjusts a keeper's mandate. The zero value is right for most.
type MandateOptions struct {
	// For is how long the keeper looks after the volume, and renews it. It defaults to ten years.
	For time.Duration
	// Grace is how long a node may miss every slot before its share is moved. It defaults to 24 slots.
	Grace time.Duration
}

// KeeperInfo is a keeper's mandate for a volume.
type KeeperInfo struct {
	audit.Keeper
	// Upkeep is the keeper's own word. Only List asks for it, and it is nil if none came.
	Upkeep *Upkeep `json:"upkeep"`
}

// Upkeep is what a keeper has done for a volume.
type Upkeep struct {
	Rebuilt  uint64    `json:"rebuilt_chunks"`
	Moved    uint64    `json:"moved_shares"`
	Renewed  uint64    `json:"renewals"`
	Repaired time.Time `json:"last_repair,omitzero"`
	// Problem is why its last attempt failed, or why it can make none.
	Problem string `json:"problem,omitempty"`
}

func upkeepOf(u p2p.Upkeep) *Upkeep {
	upkeep := &Upkeep{Rebuilt: u.Rebuilt, Moved: u.Moved, Renewed: u.Renewed, Problem: u.Problem}
	if u.RepairedMS > 0 {
		upkeep.Repaired = ledger.Header{TimeMS: u.RepairedMS}.Time()
	}
	return upkeep
}

func (info *VolumeInfo) setCustody(custody *ledger.Custody, head *ledger.Head) {
	now := audit.CustodyOf(custody, head)
	info.Keepers, info.LockSlot, info.LockedUntil = []KeeperInfo{}, now.LockSlot, now.LockedUntil
	for _, keeper := range now.Keepers {
		info.Keepers = append(info.Keepers, KeeperInfo{Keeper: keeper})
	}
}

// keeperWait bounds what a keeper that is down adds to a listing.
const keeperWait = 5 * time.Second

func (c *Client) askKeeper(ctx context.Context, keeper ledger.Identity, id ledger.VolumeID) (p2p.Upkeep, error) {
	return p2p.Call(ctx, c.host, keeper, p2p.MethodKept, p2p.KeptRequest{Grant: c.owner.Grant, Volume: id})
}

func (c *Client) askKeepers(ctx context.Context, infos []VolumeInfo) {
	ctx, cancel := context.WithTimeout(ctx, keeperWait)
	defer cancel()
	parallel.Each(len(infos), 16, func(i int) {
		keepers := infos[i].Keepers
		parallel.Each(len(keepers), len(keepers), func(j int) {
			if upkeep, err := c.askKeeper(ctx, keepers[j].Peer, c.listedID(&infos[i])); err == nil {
				keepers[j].Upkeep = upkeepOf(upkeep)
			} else if errors.As(err, new(*p2p.Refusal)) {
				keepers[j].Upkeep = &Upkeep{Problem: err.Error()}
			}
		})
	})
}

// AddKeeper lets a node that runs as a keeper repair and renew a volume, or replaces its mandate. It can never read, change or delete the data.
func (c *Client) AddKeeper(ctx context.Context, name string, keeper ledger.Identity, options MandateOptions) (*VolumeInfo, error) {
	if options.For < 0 || options.Grace < 0 {
		return nil, fault.Inputf("a mandate's length and its grace cannot be negative")
	}
	return c.changeCustody(ctx, name, func(v *volume, next *ledger.Custody) error {
		next.Mandates = slices.DeleteFunc(next.Mandates, func(m ledger.Mandate) bool { return m.Keeper == keeper || m.Until < v.Head.Size })
		switch {
		case slices.Contains(v.Root.Holders, keeper):
			return fault.Inputf("%s stores part of %q, so it cannot be its keeper: it could rebuild its chunks on demand, and keep none", keeper.Short(), name)
		case len(next.Mandates) == ledger.MaxMandates:
			return fault.Inputf("a volume has at most %d keepers; remove one first", ledger.MaxMandates)
		case len(v.Root.Holders) > root.MaxTaggedColumns:
			return errTooWide
		}
		sealed, err := keyring.SealRepairKey(keeper, v.ID, root.RepairKey(v.Key))
		if err != nil {
			return fault.Inputf("%s is no node's peer ID", keeper)
		}
		if upkeep, err := c.askKeeper(ctx, keeper, v.ID); transfer.Curable(err) {
			c.notify("warning: keeper %s does not answer, so nothing looks after %q until it runs; check its peer ID", keeper.Short(), name)
		} else if err != nil {
			return cmp.Or(ctx.Err(), fault.Inputf("%s will not keep %q (%w); a keeper runs with `stornad run --role mirror --keeper`", keeper.Short(), name, err))
		} else if upkeep.Problem != "" {
			c.notify("warning: keeper %s says: %q", keeper.Short(), upkeep.Problem)
		}
		next.Mandates = append(next.Mandates, ledger.Mandate{
			Keeper: keeper, Until: c.termEnd(v, c.genesis.Slots(cmp.Or(options.For, defaultMandate))),
			Grace: cmp.Or(c.genesis.Slots(options.Grace), defaultGraceSlots), RepairKey: sealed,
		})
		return nil
	})
}

var errTooWide = fault.Inputf("keepers serve layouts of up to %d chunks a stripe", root.MaxTaggedColumns)

// RemoveKeeper ends a keeper's mandate. The term stays as long as it is.
func (c *Client) RemoveKeeper(ctx context.Context, name string, keeper ledger.Identity) (*VolumeInfo, error) {
	return c.changeCustody(ctx, name, func(_ *volume, next *ledger.Custody) error {
		if !next.Names(keeper) {
			return fault.Inputf("%s is no keeper of %q; `stornad keeper ls` lists them", keeper.Short(), name)
		}
		next.Mandates = slices.DeleteFunc(next.Mandates, func(m ledger.Mandate) bool { return m.Keeper == keeper })
		return nil
	})
}

// Lock keeps everything in a volume, and all that is put into it, for d from now. Nothing undoes that, not even the owner's key.
// The term must cover it.
func (c *Client) Lock(ctx context.Context, name string, d time.Duration) (*VolumeInfo, error) {
	if d <= 0 {
		return nil, fault.Inputf("a lock needs a positive duration")
	}
	return c.changeCustody(ctx, name, func(v *volume, next *ledger.Custody) error {
		until := c.termEnd(v, c.genesis.Slots(d))
		switch first, last := v.Ends(); {
		case v.Locked() && until < next.Lock.Until:
			return fault.Inputf("%q is locked until %s already, and a lock is never shortened", name, units.Date(v.Head.Estimate(next.Lock.Until)))
		case last < until:
			short := time.Duration(until-last+max((until-last)/100, 12)) * c.genesis.Period()
			return fault.Inputf("the term of %q ends at %s, before the lock would; first run `stornad extend` with its name and --for %s",
				name, units.Date(v.Head.Estimate(last)), units.Duration(short))
		case first < until || !v.Locked() && len(v.Root.Behind)+len(v.Lapsed()) > 0:
			return fault.Inputf("some storage nodes of %q missed a put or a renewal; first run `stornad repair`", name)
		}
		// One that has ended goes on, if no put has pruned since.
		if next.Lock.Until = until; next.Lock.Version == 0 {
			next.Lock.Version, next.Lock.Since = v.Version()+1, v.Head.Size
		}
		return nil
	})
}

func (c *Client) changeCustody(ctx context.Context, name string, change func(v *volume, next *ledger.Custody) error) (info *VolumeInfo, err error) {
	v, release, err := c.dealer.ChangeStored(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	switch {
	case !v.Head.Tallied():
		return nil, fault.Inputf("the ledger has no keepers or locks until its admin runs `stornad admin upgrade`")
	case v.Root.Released != nil:
		return nil, fault.Inputf("%q is of format 1, which has no keepers or locks; one put converts it", name)
	case v.Newest.Terms.Scheme != ledger.SchemePublic:
		return nil, fault.Inputf("keepers and locks serve the default scheme and index, and %q has another", name)
	}
	err = c.dealer.Outlast(ctx, v, func(v *volume) error {
		next := &ledger.Custody{Lock: v.Custody().Lock, Mandates: slices.Clone(v.Custody().Mandates)}
		if err := change(v, next); err != nil {
			return err
		}
		t := c.dealer.Transfer(v)
		d, _, err := c.redraft(ctx, t, v)
		// Whatever state the volume is in, a keeper can be dismissed.
		if err == nil && len(d.Lists) < v.Root.Quorum().Nodes && len(v.Custody().Shares) == 0 {
			var store *stripe.Store
			if store, err = history.OpenStore(ctx, c.versionOf(v, c.dealer.Fetcher(t, v), "")); err == nil {
				d.Shares = transfer.HoldingsOf(v.Root.Holders, store.Chunks())
			}
		}
		if d.Custody = next; err == nil {
			v, _, err = c.dealer.Commit(ctx, t, v, d, true)
		}
		if err == nil {
			info = new(c.describe(v))
		}
		return err
	})
	return info, err
}

func (c *Client) lockedError(v *volume, what string) error {
	return fault.Inputf("%q is locked until %s, so %s", v.Root.Name, units.Date(v.Head.Estimate(v.Custody().Lock.Until)), what)
}
