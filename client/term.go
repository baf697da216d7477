package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
)

// Extend lengthens a volume's term by d. It uploads nothing. A volume that has
// expired is revived for d from now, if its nodes still have it.
//
// If some storage nodes cannot be reached, or their deals have lapsed, the other
// deals are extended all the same, and both the result and an error are returned.
func (c *Client) Extend(ctx context.Context, name string, d time.Duration) (*VolumeInfo, error) {
	if d <= 0 {
		return nil, fault.Inputf("a term can only be extended by a positive duration")
	}
	v, release, err := c.dealer.Change(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	if c.expired(v) {
		return c.extendExpired(ctx, v, c.genesis.Slots(d))
	} else if !v.Live() {
		return nil, c.dealer.Unknown(v, name)
	}
	_, last := v.Ends()
	return c.extendTo(ctx, v, last+c.genesis.Slots(d))
}

func (c *Client) extendExpired(ctx context.Context, v *volume, slots uint64) (*VolumeInfo, error) {
	v, err := c.revive(ctx, v, slots)
	if err != nil {
		return nil, err
	}
	info := c.describeChecked(v).without(v.Root, v.Lapsed())
	if len(info.Deals) < info.Nodes {
		err = fmt.Errorf("only %d of %d deals were revived; `stornad repair` brings the rest into line", len(info.Deals), info.Nodes)
	}
	return &info, err
}

// redraft returns a version that revises each deal whose node answers, and changes nothing yet. failure is why one is left alone.
func (c *Client) redraft(ctx context.Context, t *transfer.Transfer, v *volume) (d dealing.Draft, failure, err error) {
	k, err := c.dealer.KeysOf(ctx, t, v)
	if err != nil {
		return d, nil, err
	}
	d = dealing.Draft{Salt: v.Salt, Root: v.Root, Keys: k, Lists: transfer.Listings{}, Base: v.Record.Base, SameChunks: true}
	errs := parallel.Try(len(v.Deals), len(v.Deals), func(i int) error {
		node := v.Deals[i].Terms.Provider
		// An audit tells the deals that are behind by their having been revised longest ago.
		if slices.Contains(v.Root.Behind, node) {
			return fmt.Errorf("storage node %s missed a put", node.Short())
		}
		return t.Prepare(ctx, node, k)
	})
	for i, deal := range v.Deals {
		if errs[i] == nil {
			d.Lists[deal.Terms.Provider] = transfer.ListingOf(deal)
		} else {
			d.Alone = append(d.Alone, deal.Terms.Provider)
		}
	}
	if len(d.Lists) == 0 {
		return d, nil, parallel.First(errs)
	}
	return d, parallel.First(errs), nil
}

func (c *Client) extendTo(ctx context.Context, v *volume, end uint64) (*VolumeInfo, error) {
	var failure error
	var update ledger.Update
	err := c.dealer.Outlast(ctx, v, func(old *volume) (err error) {
		var d dealing.Draft
		t := c.dealer.Transfer(old)
		if d, failure, err = c.redraft(ctx, t, old); err == nil {
			d.End = end
			v, update, err = c.dealer.Commit(ctx, t, old, d, true)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	info := c.describe(v)
	switch {
	case info.State == Lost:
		failure = fmt.Errorf("%w: %q needs %s and has %d left, so the longer term does not save it; `stornad repair` can once the other nodes are back with their chunks, or else put it again from its source",
			ErrLost, info.Name, units.Count(info.Needed, "deal"), len(info.Deals))
	case len(update) < info.Nodes:
		failure = fmt.Errorf("only %d of %d deals were extended (%w); `stornad repair` brings the rest into line", len(update), info.Nodes, cmp.Or(failure, errLapsed))
	}
	return &info, failure
}

// keepTerm renews the volume whenever half of what was left of its term has gone by, until stop is called.
// An upload can take days, and holds up the home's other commands on the volume.
func (u *update) keepTerm(ctx context.Context) (stop func()) {
	waiting, cancel := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for v := u.old; v.Live(); {
			_, last := v.Ends()
			if !latest.Sleep(waiting, max(v.Head.Estimate(last).Sub(u.networkTime())/2, u.genesis.Period())) {
				return
			}
			now, err := u.dealer.Lookup(waiting, v.ID)
			if err == nil && now.Live() && now.Version() == v.Version() && len(now.Record.Pending) == 0 {
				if _, err = u.extendTo(ctx, now, u.termEnd(now, u.root.Term)); err != nil && ctx.Err() == nil {
					u.notify("renewing the term while the upload goes on: %v", err)
				}
				now, err = u.dealer.Lookup(waiting, v.ID)
			}
			if err == nil {
				v = now
			}
		}
	})
	return func() {
		cancel()
		renewing.Wait()
	}
}

var errLapsed = errors.New("the rest had run out already, or their nodes would not sign")

// Remove ends a volume's deals, which frees the nodes' space. It needs no
// storage node to answer. The volume's past stays auditable.
//
// An Unreadable volume is removed by the Name that List gives it. One that NeedsUpgrade takes ForceRemove.
//
// A volume that has expired has no deal to end. Its nodes are asked to free it, and this home stops warning of it.
// Under a name that is not stored, it frees what an unfinished put has left. The result then has Version 0.
func (c *Client) Remove(ctx context.Context, name string) (*VolumeInfo, error) {
	return c.removeListed(ctx, name, false)
}

// RemoveUnchanged is Remove for a snapshot's volume, if that is still the newest. Otherwise it returns an ErrConflict.
func (c *Client) RemoveUnchanged(ctx context.Context, newest *Snapshot) (*VolumeInfo, error) {
	return c.remove(ctx, newest.history.volume.Root.Name, newest)
}

func (c *Client) remove(ctx context.Context, name string, newest *Snapshot) (*VolumeInfo, error) {
	v, release, err := c.dealer.Change(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	if newest != nil && v.Newest != nil && (v.Root.Contents != newest.snapshot.Root.Sum() || v.Root.Snapshots > newest.history.volume.Root.Snapshots) {
		return nil, dealing.Conflictf("%q has a newer snapshot, so it was not removed", name)
	}
	if c.expired(v) {
		if err = c.releaseExpired(ctx, v); err == nil {
			err = c.dealer.Memory.Dismiss(v)
		}
		if err != nil {
			return nil, err
		}
		return new(c.describe(v)), nil
	}
	if !v.Live() && newest == nil {
		return c.removeUnfinished(ctx, v, name)
	}
	if !v.Live() {
		return nil, c.dealer.Unknown(v, name)
	}
	if v.Locked() {
		return nil, c.lockedError(v, "it cannot be removed")
	}
	err = c.dealer.Outlast(ctx, v, func(old *volume) (err error) {
		v, _, err = c.dealer.Commit(ctx, c.dealer.Transfer(old), old, dealing.Draft{Salt: old.Salt, Root: old.Root}, true)
		return err
	})
	if err != nil {
		return nil, err
	}
	c.dropHints(v)
	return new(c.describe(v)), nil
}
