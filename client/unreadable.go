package client

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// ErrUnreadable reports a volume whose newest version was signed with the owner's key, but does not open.
// Such a volume can only be listed and removed.
var ErrUnreadable = dealing.ErrUnreadable

// An unreadableVolume is one that a listing found and could not read.
type unreadableVolume struct {
	id    ledger.VolumeID
	name  string  // its alias, if the home does not know its name
	state *volume // nil if the lookup failed
	cause error
}

func (u unreadableVolume) err() error {
	return fmt.Errorf("volume %q %w: %w", u.name, ErrUnreadable, u.cause)
}

// describeUnreadable gives what the ledger shows without the pointer.
func (c *Client) describeUnreadable(u unreadableVolume) VolumeInfo {
	info := VolumeInfo{
		Name: u.name, State: Unreadable, Answers: "none",
		Problem: u.cause.Error(), NeedsUpgrade: errors.Is(u.cause, codec.ErrNewer),
		Deals: []DealInfo{}, Failing: []ledger.Identity{}, Behind: []ledger.Identity{}, Keepers: []KeeperInfo{},
	}
	v := u.state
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

// parseAlias returns the ID of the owner's volume whose alias is spelled out in text.
func (c *Client) parseAlias(text string) (id ledger.VolumeID, ok bool) {
	var alias tree.Hash
	if c.owner == nil || alias.UnmarshalText([]byte(text)) != nil {
		return id, false
	}
	return ledger.VolumeID{Owner: c.owner.Grant.Issuer, Alias: alias}, true
}

// listedID returns the ID of a volume that List has described.
func (c *Client) listedID(info *VolumeInfo) ledger.VolumeID {
	if id, isAlias := c.parseAlias(info.Name); isAlias && info.State == Unreadable {
		return id
	}
	return c.owner.VolumeID(info.Name)
}

// ForceRemove is Remove that also ends a volume of a newer format, which a newer build could still read.
func (c *Client) ForceRemove(ctx context.Context, name string) (*VolumeInfo, error) {
	return c.removeListed(ctx, name, true)
}

// removeListed removes a volume by what List gives as its name.
func (c *Client) removeListed(ctx context.Context, name string, evenIfNewer bool) (*VolumeInfo, error) {
	if id, isAlias := c.parseAlias(name); isAlias {
		v, err := c.dealer.Inspect(ctx, id)
		if err != nil {
			return nil, err
		}
		if c.dealer.CheckReadable(v) != nil {
			return c.removeUnreadable(ctx, id, evenIfNewer)
		}
	}
	info, err := c.remove(ctx, name, nil)
	if errors.Is(err, ErrUnreadable) {
		return c.removeUnreadable(ctx, c.owner.VolumeID(name), evenIfNewer)
	}
	return info, err
}

// removeUnreadable needs only the volume's deals, which the ledger shows in the clear.
func (c *Client) removeUnreadable(ctx context.Context, id ledger.VolumeID, evenIfNewer bool) (*VolumeInfo, error) {
	v, release, err := c.dealer.ChangeAny(ctx, id)
	if err != nil {
		return nil, err
	}
	defer release()
	unreadable := c.dealer.CheckReadable(v)
	switch {
	case unreadable == nil:
		return nil, dealing.Conflictf("it changed in the meantime, so it was not removed")
	case v.NeedsUpgrade() && !evenIfNewer:
		return nil, unreadable
	case v.Locked():
		return nil, c.lockedError(v, "it cannot be removed")
	case v.Live():
		v, _, err = c.dealer.Commit(ctx, c.dealer.Transfer(v), v, dealing.Draft{Root: v.Root}, true)
	default:
		err = c.dismissUnreadable(ctx, v)
	}
	if err != nil {
		return nil, err
	}
	c.dropHints(v)
	return new(c.describe(v)), nil
}

// dismissUnreadable asks every node that had a deal to free an expired volume, since no root names its holders.
func (c *Client) dismissUnreadable(ctx context.Context, v *volume) error {
	var holders []ledger.Identity
	for _, deal := range v.Ended {
		if !deal.Terms.Closes() && !slices.Contains(holders, deal.Terms.Provider) {
			holders = append(holders, deal.Terms.Provider)
		}
	}
	held := *v
	held.Root = &root.Root{Placing: root.Placing{Holders: holders}}
	if err := c.releaseExpired(ctx, &held); err != nil {
		return err
	}
	return c.dealer.Memory.Dismiss(v)
}
