package client

import (
	"context"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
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
	v, revived, err := c.upkeep.Extend(ctx, name, c.dealer.Genesis.Slots(d))
	if v != nil && revived {
		return new(c.describeChecked(v).without(v.Root, v.Lapsed())), err
	}
	return c.infoAfter(v, err)
}

// Remove ends a volume's deals, which frees the nodes' space. It needs no
// storage node to answer. The volume's past stays auditable.
//
// An Unreadable volume is removed by the Name that List gives it. One that NeedsUpgrade takes ForceRemove.
//
// A volume that has expired has no deal to end. Its nodes are asked to free it, and this home stops warning of it.
// Under a name that is not stored, it frees what an unfinished put has left. The result then has Version 0.
func (c *Client) Remove(ctx context.Context, name string) (*VolumeInfo, error) {
	return c.remove(ctx, name, false)
}

// ForceRemove is Remove that also ends a volume of a newer format, which a newer build could still read.
func (c *Client) ForceRemove(ctx context.Context, name string) (*VolumeInfo, error) {
	return c.remove(ctx, name, true)
}

func (c *Client) remove(ctx context.Context, name string, evenIfNewer bool) (*VolumeInfo, error) {
	v, err := c.manager.Remove(ctx, name, evenIfNewer)
	if v == nil && err == nil {
		return new(emptyInfo(name, Removed)), nil
	}
	return c.infoAfter(v, err)
}

// RemoveUnchanged is Remove for a snapshot's volume, if that is still the newest. Otherwise it returns an ErrConflict.
func (c *Client) RemoveUnchanged(ctx context.Context, newest *Snapshot) (*VolumeInfo, error) {
	return c.infoAfter(c.manager.RemoveUnchanged(ctx, newest.history.opened.Volume, newest.opened.Root.Sum()))
}
