package client

import (
	"errors"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
)

// ErrUnreadable reports a volume whose newest version was signed with the owner's key, but does not open.
// Such a volume can only be listed and removed.
var ErrUnreadable = lookup.ErrUnreadable

// describeUnreadable gives what the ledger shows without the pointer.
func describeUnreadable(u lookup.UnreadableVolume) VolumeInfo {
	info := emptyInfo(u.Name, Unreadable)
	info.Problem, info.NeedsUpgrade = u.Cause.Error(), errors.Is(u.Cause, codec.ErrNewer)
	v := u.State
	if v == nil {
		return info
	}
	info.Version = v.Version()
	info.Scheme, info.Index = namesOf(v.Newest.Terms.Scheme)
	info.EndSlot, _ = v.Ends()
	info.Ends = v.Head.Estimate(info.EndSlot)
	info.setCustody(v.Custody(), v.Head)
	for _, deal := range v.Deals {
		info.Deals = append(info.Deals, DealInfo{deal.ID, deal.Terms.Provider})
	}
	return info
}

// listedID returns the ID of a volume that List has described.
func (c *Client) listedID(info *VolumeInfo) ledger.VolumeID {
	if id, isAlias := c.manager.ParseAlias(info.Name); isAlias && info.State == Unreadable {
		return id
	}
	return c.dealer.Owner.VolumeID(info.Name)
}
