package client

import (
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
)

// emptyInfo describes a volume of which only the name is known.
func emptyInfo(name string, state State) VolumeInfo {
	return VolumeInfo{
		Name: name, State: state, Answers: "none",
		Deals: []DealInfo{}, Failing: []ledger.Identity{}, Behind: []ledger.Identity{}, Keepers: []KeeperInfo{},
	}
}

// infoAfter describes the volume that a change returned, if any, and passes its error on.
func (c *Client) infoAfter(v *lookup.Volume, err error) (*VolumeInfo, error) {
	if v == nil {
		return nil, err
	}
	return new(c.describe(v)), err
}

func infoOf(r *root.Root, id ledger.SchemeID, head *ledger.Head, end uint64) VolumeInfo {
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
func (c *Client) describeChecked(v *lookup.Volume) VolumeInfo {
	end, _ := v.Ends()
	info := infoOf(v.Root, v.Newest.Terms.Scheme, v.Head, end)
	info.State, info.Version, info.EndsSoon = Stored, v.Version(), v.Live() && end < v.Head.Size+c.dealer.WarningSlots(v.Root.Term)
	info.setCustody(v.Custody(), v.Head)
	for _, node := range root.NodesOf(v.Root.Holders) {
		if deal := v.Deal(node); deal != nil {
			info.Deals = append(info.Deals, DealInfo{deal.ID, node})
		}
	}
	return info
}

func (c *Client) describe(v *lookup.Volume) VolumeInfo {
	info := c.describeChecked(v)
	if !v.Live() {
		info.State, info.Answers, info.Survives = Removed, "none", 0
		if c.dealer.HasExpired(v) {
			info.State = Expired
		}
		if c.dealer.MayBeKept(v) {
			info.KeptUntil = v.Head.Estimate(c.dealer.KeptUntil(v))
		}
		return info
	}
	proving := v.Proving(c.dealer.Owner.Delegated)
	for _, node := range root.NodesOf(v.Root.Holders) {
		if !slices.Contains(proving, node) && !slices.Contains(info.Failing, node) {
			info.Failing = append(info.Failing, node)
		}
	}
	margin := v.Root.Survives(info.Failing...)
	switch {
	case v.HasTooFewDeals():
		info.State, info.Answers, info.Survives = Lost, "missed", 0
	case margin < 0:
		info.State, info.Answers, info.Survives = Unproven, "missed", 0
	case c.dealer.Now().Sub(v.Head.Time) > c.dealer.Genesis.Patience():
		info.State, info.Answers, info.Survives = Unproven, "overdue", 0
	default:
		info.Survives = margin
	}
	return c.withDamage(v, info)
}

// withDamage adds what is known to be lost. A loss that this home has met says more than a slot that was missed.
func (c *Client) withDamage(v *lookup.Volume, info VolumeInfo) VolumeInfo {
	if loss, found := c.dealer.Loss(v); found {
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
func (c *Client) describeQueued(v *lookup.Volume, queued *root.Root) VolumeInfo {
	if v.Live() {
		// A ledger that stands still admits no update.
		if present := c.describe(v); present.Answers == "overdue" {
			return present
		}
	}
	return c.withDamage(v, c.describePending(v, queued, v.Record.Pending))
}

func (c *Client) describePending(v *lookup.Volume, r *root.Root, update ledger.Update) VolumeInfo {
	var deals []DealInfo
	var end uint64
	for i := range update {
		if terms := &update[i].Terms; !terms.Closes() {
			deals, end = append(deals, DealInfo{terms.Deal(c.dealer.Genesis.ID()), terms.Provider}), terms.End
		}
	}
	info := infoOf(r, update[0].Terms.Scheme, v.Head, end)
	info.setCustody(&update[0].Terms.Custody, v.Head)
	info.State, info.Version, info.Deals = Pending, update[0].Terms.Version.Number, append(info.Deals, deals...)
	return info
}
