package client

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/upkeep"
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

func (info *VolumeInfo) setCustody(custody *ledger.Custody, head *ledger.Head) {
	now := audit.CustodyOf(custody, head)
	info.Keepers, info.LockSlot, info.LockedUntil = []KeeperInfo{}, now.LockSlot, now.LockedUntil
	for _, keeper := range now.Keepers {
		info.Keepers = append(info.Keepers, KeeperInfo{Keeper: keeper})
	}
}

// keeperWait bounds what a keeper that is down adds to a listing.
const keeperWait = 5 * time.Second

func (c *Client) askKeepers(ctx context.Context, infos []VolumeInfo) {
	ctx, cancel := context.WithTimeout(ctx, keeperWait)
	defer cancel()
	parallel.Each(len(infos), 16, func(i int) {
		keepers := infos[i].Keepers
		parallel.Each(len(keepers), len(keepers), func(j int) {
			answer, err := c.manager.AskKeeper(ctx, keepers[j].Peer, c.listedID(&infos[i]))
			if err == nil {
				keepers[j].Upkeep = new(Upkeep(upkeep.ReportOf(answer)))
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
	genesis := c.dealer.Genesis
	slots := genesis.Slots(cmp.Or(options.For, defaultMandate))
	grace := cmp.Or(genesis.Slots(options.Grace), defaultGraceSlots)
	return c.infoAfter(c.manager.AddKeeper(ctx, name, keeper, slots, grace))
}

// RemoveKeeper ends a keeper's mandate. The term stays as long as it is.
func (c *Client) RemoveKeeper(ctx context.Context, name string, keeper ledger.Identity) (*VolumeInfo, error) {
	return c.infoAfter(c.manager.RemoveKeeper(ctx, name, keeper))
}

// Lock keeps everything in a volume, and all that is put into it, for d from now. Nothing undoes that, not even the owner's key.
// The term must cover it.
func (c *Client) Lock(ctx context.Context, name string, d time.Duration) (*VolumeInfo, error) {
	if d <= 0 {
		return nil, fault.Inputf("a lock needs a positive duration")
	}
	return c.infoAfter(c.manager.Lock(ctx, name, c.dealer.Genesis.Slots(d)))
}
