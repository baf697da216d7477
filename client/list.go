package client

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
)

// A State is where a volume stands.
type State string

// The states.
const (
	Stored  State = "stored"
	Pending State = "pending" // an update awaits its slot
	Expired State = "expired"
	Removed State = "removed"
	// Unproven is a volume whose last slot does not show that it can be restored.
	Unproven State = "unproven"
	// Lost is a volume with fewer deals left than it needs.
	Lost State = "lost"
	// Damaged is a volume that has lost files for good, as a put has marked or as this home has found since.
	Damaged State = "damaged"
	// Unreadable is a volume whose newest version does not open, or that could not be looked up.
	// If this home does not know its name, its Name is its alias on the ledger.
	Unreadable State = "unreadable"
)

// VolumeInfo describes a volume as the ledger has it.
type VolumeInfo struct {
	Name    string `json:"volume"`
	State   State  `json:"state"`
	Version uint64 `json:"version"`
	Bytes   uint64 `json:"bytes"`
	Entries uint64 `json:"entries"` // files, folders and links
	Data    int    `json:"data"`
	Parity  int    `json:"parity"`
	Scheme  Scheme `json:"scheme"`
	Index   Index  `json:"index"`
	// Answers is "proven", or "recorded" for a delegated volume, whose answers no time node can verify.
	// It is "missed" if too few nodes answered the last slot, "overdue" if the ledger stands still, and "none" without deals.
	Answers string `json:"answers"`
	// Nodes is how many storage nodes the volume should have, and Needed how many of them restore it.
	Nodes  int `json:"nodes"`
	Needed int `json:"needed"`
	// Survives is how many more storage nodes can be lost, whichever they are, beyond those Failing.
	Survives int `json:"survives"`
	// EndSlot is the last slot of the deal that ends first, and Ends an estimate of its time.
	EndSlot uint64    `json:"end_slot"`
	Ends    time.Time `json:"ends"`
	// KeptUntil is about how long the nodes of an expired volume keep it, if they have room. It is zero once that has passed.
	KeptUntil time.Time `json:"kept_until,omitzero"`
	// EndsSoon says that it is time to extend the term.
	EndsSoon bool       `json:"ends_soon"`
	Deals    []DealInfo `json:"deals"`
	// Failing lists the storage nodes that missed the last slot, are behind, or whose deal has lapsed.
	Failing []ledger.Identity `json:"failing"`
	// Behind lists those of them that missed a put. The next put, repair or watch catches them up.
	Behind []ledger.Identity `json:"behind"`
	// Format is 1 for a volume that no put has converted yet, and else 2.
	Format int `json:"format"`
	// Snapshots counts those kept, and DamagedSnapshots those that a put found to have lost files for good.
	Snapshots        int `json:"snapshots"`
	DamagedSnapshots int `json:"damaged_snapshots"`
	// Keepers have a mandate in force.
	Keepers []KeeperInfo `json:"keepers"`
	// LockSlot is the last slot of a lock in force, or 0, and LockedUntil an estimate of its time.
	LockSlot    uint64    `json:"lock_slot"`
	LockedUntil time.Time `json:"locked_until,omitzero"`
	// Problem is why a volume is Unreadable, and NeedsUpgrade says that a newer build could read it.
	// If it could not even be looked up, its Version is 0.
	Problem      string `json:"problem,omitempty"`
	NeedsUpgrade bool   `json:"needs_upgrade,omitempty"`
	// LossFound is when this home found data lost for good that no check or put has cleared since.
	LossFound time.Time `json:"loss_found,omitzero"`
}

// DealInfo names one of a volume's deals.
type DealInfo struct {
	Deal     ledger.DealID   `json:"deal"`
	Provider ledger.Identity `json:"provider"`
}

// List returns the owner's volumes by name, expired, removed and unreadable ones too. It needs only the secret.
func (c *Client) List(ctx context.Context) ([]VolumeInfo, error) {
	volumes, err := c.dealer.List(ctx)
	infos := []VolumeInfo{}
	for _, u := range volumes.Unreadable {
		infos = append(infos, describeUnreadable(u))
	}
	for _, v := range volumes.Readable {
		if r := c.pendingRoot(v); r != nil {
			infos = append(infos, c.describeQueued(v, r))
		} else if v.Newest != nil {
			infos = append(infos, c.describe(v))
		}
	}
	c.askKeepers(ctx, infos)
	slices.SortFunc(infos, func(a, b VolumeInfo) int { return strings.Compare(a.Name, b.Name) })
	return infos, err
}

// pendingRoot returns the root of an update that a time node has queued, or nil.
func (c *Client) pendingRoot(v *lookup.Volume) *root.Root {
	if !v.Record.Queued || v.Record.Pending[0].Terms.Version.InForce == 0 {
		return nil
	}
	pointer := v.Record.Pending[0].Terms.Manifest
	salt, _ := root.SaltOf(pointer) // this client sealed it
	r, _, _ := root.Open(pointer, c.dealer.Owner.ReadKey(v.ID, salt))
	return r
}

// Recover is List for a new home. It also takes each volume's present
// contents as known here, so that they can be updated without Force.
func (c *Client) Recover(ctx context.Context) ([]VolumeInfo, error) {
	if c.dealer.Owner == nil {
		return nil, lookup.ErrNoSecret
	}
	if err := c.dealer.CallWitnesses(ctx); err != nil {
		return nil, err
	}
	volumes, err := c.dealer.List(ctx)
	if err != nil {
		return nil, err
	}
	infos := []VolumeInfo{}
	for _, u := range volumes.Unreadable {
		infos = append(infos, describeUnreadable(u))
	}
	for _, v := range volumes.Readable {
		if v.Live() || c.dealer.MayBeKept(v) {
			if err := c.dealer.Memory.Update(v.ID.Alias, func(r *memory.Record) { r.Base = v.Root.Contents }); err != nil {
				return nil, err
			}
			infos = append(infos, c.describe(v))
		}
	}
	return infos, nil
}
