package client

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/units"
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

// warningSlots is how long before its end a term counts as ending soon.
func (c *Client) warningSlots(term uint64) uint64 { return min(term/3, c.genesis.Slots(30*units.Day)) }

func (c *Client) infoOf(r *root.Root, id ledger.SchemeID, head *ledger.Head, end uint64) VolumeInfo {
	scheme, index := namesOf(id)
	q, answers := r.Quorum(), "proven"
	if scheme == Delegated {
		answers = "recorded"
	}
	return VolumeInfo{
		Scheme: scheme, Index: index, Answers: answers,
		Name: r.Name, Bytes: r.Bytes, Entries: r.Entries, Data: int(r.Data), Parity: r.Parity(),
		Nodes: q.Nodes, Needed: q.Needed, Survives: max(r.Survives(r.Behind...), 0),
		Format: r.Format(), Snapshots: int(r.Snapshots), DamagedSnapshots: int(r.Damaged),
		EndSlot: end, Ends: head.Estimate(end), Keepers: []KeeperInfo{}, Deals: []DealInfo{}, Failing: append([]ledger.Identity{}, r.Behind...), Behind: append([]ledger.Identity{}, r.Behind...),
	}
}

// without allows for nodes that did not answer just now.
func (info VolumeInfo) without(r *root.Root, down []ledger.Identity) VolumeInfo {
	if len(down) > 0 {
		info.Failing = root.NodesOf(slices.Concat(info.Failing, down))
		info.Survives = max(min(info.Survives, r.Survives(info.Failing...)), 0)
	}
	return info
}

// describeChecked is describe for a volume whose nodes have just read or received its chunks, which says more than the last slot.
func (c *Client) describeChecked(v *volume) VolumeInfo {
	end, _ := v.Ends()
	info := c.infoOf(v.Root, v.Newest.Terms.Scheme, v.Head, end)
	info.State, info.Version, info.EndsSoon = Stored, v.Version(), v.Live() && end < v.Head.Size+c.warningSlots(v.Root.Term)
	info.setCustody(v.Custody(), v.Head)
	for _, node := range root.NodesOf(v.Root.Holders) {
		if deal := v.Deal(node); deal != nil {
			info.Deals = append(info.Deals, DealInfo{deal.ID, node})
		}
	}
	return info
}

// mayBeKept reports whether a volume has expired so lately that its nodes should still have it.
func (c *Client) mayBeKept(v *volume) bool {
	return c.expired(v) && v.Head.Size <= c.dealer.KeptUntil(v)
}

func (c *Client) describe(v *volume) VolumeInfo {
	info := c.describeChecked(v)
	if !v.Live() {
		if info.State, info.Answers, info.Survives = Removed, "none", 0; c.expired(v) {
			info.State = Expired
		}
		if c.mayBeKept(v) {
			info.KeptUntil = v.Head.Estimate(c.dealer.KeptUntil(v))
		}
		return info
	}
	proving := v.Proving(c.owner.Delegated)
	for _, node := range root.NodesOf(v.Root.Holders) {
		if !slices.Contains(proving, node) && !slices.Contains(info.Failing, node) {
			info.Failing = append(info.Failing, node)
		}
	}
	switch margin := v.Root.Survives(info.Failing...); {
	case v.Root.Survives(append(v.Lapsed(), v.Root.Behind...)...) < 0:
		info.State, info.Answers, info.Survives = Lost, "missed", 0
	case margin < 0:
		info.State, info.Answers, info.Survives = Unproven, "missed", 0
	case c.networkTime().Sub(v.Head.Time) > c.genesis.Patience():
		info.State, info.Answers, info.Survives = Unproven, "overdue", 0
	default:
		info.Survives = margin
	}
	return c.withDamage(v, info)
}

// withDamage adds what is known to be lost. A loss that this home has met says more than a slot that was missed.
func (c *Client) withDamage(v *volume, info VolumeInfo) VolumeInfo {
	if loss, found := c.dealer.Memory.Loss(v); found {
		info.LossFound = loss.Found()
	}
	met := !info.LossFound.IsZero() && info.State != Lost
	marked := info.DamagedSnapshots > 0 && (info.State == Stored || info.State == Pending)
	if met || marked {
		info.State = Damaged
	}
	return info
}

// describeQueued shows a queued update in place of the volume's version, unless that would hide trouble.
func (c *Client) describeQueued(v *volume, queued *root.Root) VolumeInfo {
	if v.Live() {
		// A ledger that stands still admits no update.
		if present := c.describe(v); present.Answers == "overdue" {
			return present
		}
	}
	return c.withDamage(v, c.describePending(v, queued, v.Record.Pending))
}

func (c *Client) describePending(v *volume, r *root.Root, update ledger.Update) VolumeInfo {
	var deals []DealInfo
	var end uint64
	for i := range update {
		if terms := &update[i].Terms; !terms.Closes() {
			deals, end = append(deals, DealInfo{terms.Deal(c.genesis.ID()), terms.Provider}), terms.End
		}
	}
	info := c.infoOf(r, update[0].Terms.Scheme, v.Head, end)
	info.setCustody(&update[0].Terms.Custody, v.Head)
	info.State, info.Version, info.Deals = Pending, update[0].Terms.Version.Number, append(info.Deals, deals...)
	return info
}

// List returns the owner's volumes by name, expired, removed and unreadable ones too. It needs only the secret.
func (c *Client) List(ctx context.Context) ([]VolumeInfo, error) {
	volumes, err := c.volumes(ctx)
	infos := []VolumeInfo{}
	for _, u := range volumes.unreadable {
		infos = append(infos, c.describeUnreadable(u))
	}
	for _, v := range volumes.readable {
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
func (c *Client) pendingRoot(v *volume) *root.Root {
	if !v.Record.Queued || v.Record.Pending[0].Terms.Version.InForce == 0 {
		return nil
	}
	pointer := v.Record.Pending[0].Terms.Manifest
	salt, _ := root.SaltOf(pointer) // this client sealed it
	r, _, _ := root.Open(pointer, c.owner.ReadKey(v.ID, salt))
	return r
}

// Recover is List for a new home. It also takes each volume's present
// contents as known here, so that they can be updated without Force.
func (c *Client) Recover(ctx context.Context) ([]VolumeInfo, error) {
	if c.owner == nil {
		return nil, dealing.ErrNoSecret
	}
	if err := c.dealer.CallWitnesses(ctx); err != nil {
		return nil, err
	}
	volumes, err := c.volumes(ctx)
	if err != nil {
		return nil, err
	}
	infos := []VolumeInfo{}
	for _, u := range volumes.unreadable {
		infos = append(infos, c.describeUnreadable(u))
	}
	for _, v := range volumes.readable {
		if v.Live() || c.mayBeKept(v) {
			if err := c.dealer.Memory.Update(v.ID.Alias, func(r *dealing.Record) { r.Base = v.Root.Contents }); err != nil {
				return nil, err
			}
			infos = append(infos, c.describe(v))
		}
	}
	return infos, nil
}
