package client

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A Policy says which snapshots a volume keeps, by restic's rules. -1 means no limit.
// The newest is always kept, and so is the newest that is complete.
type Policy = snapshot.Policy

// DefaultPolicy keeps all snapshots of the last 7 days, the last 10, 30 daily and 12 monthly ones.
func DefaultPolicy() Policy { return snapshot.DefaultPolicy }

// ForgetOptions says which snapshots to drop. With neither IDs nor Keep, the volume's own policy does.
type ForgetOptions struct {
	IDs []string
	// Keep applies this once, and leaves the volume's policy as it is.
	Keep   *Policy
	DryRun bool
}

// ForgetResult says what was forgotten.
type ForgetResult struct {
	Volume    string         `json:"volume"`
	Kept      []SnapshotInfo `json:"kept"`
	Forgotten []SnapshotInfo `json:"forgotten"`
	// Freed leaves parity aside, and is 0 in a dry run.
	Freed  uint64 `json:"freed_bytes"`
	DryRun bool   `json:"dry_run"`
}

func (o ForgetOptions) kept(h *history.History, name string, now time.Time) ([]bool, error) {
	snapshots := h.Catalog.Snapshots
	if len(o.IDs) == 0 {
		return cmp.Or(o.Keep, &h.Catalog.Policy).Keep(snapshots, now), nil
	}
	kept := slices.Repeat([]bool{true}, len(snapshots))
	for _, id := range o.IDs {
		at, err := Selector{ID: id}.among(snapshots, name)
		if err != nil {
			return nil, err
		}
		kept[at] = false
	}
	if !slices.Contains(kept, true) {
		return nil, fault.Inputf("that would leave %q with no snapshot; `stornad rm` removes the volume", name)
	}
	return kept, nil
}

func (o ForgetOptions) check() error {
	switch {
	case slices.Contains(o.IDs, ""):
		return fault.Inputf("a snapshot's ID cannot be empty")
	case o.Keep != nil && len(o.IDs) > 0:
		return fault.Inputf("name the snapshots to forget, or say which to keep, not both")
	case o.Keep != nil:
		return fault.Input(o.Keep.Check())
	}
	return nil
}

// Forget drops snapshots, and frees the space that only they needed. It leaves the term as it is.
func (c *Client) Forget(ctx context.Context, name string, options ForgetOptions) (*ForgetResult, error) {
	if err := options.check(); err != nil {
		return nil, err
	}
	v, release, err := c.claim(ctx, name, options.DryRun)
	if err != nil {
		return nil, err
	}
	defer release()
	if !v.Live() {
		return nil, c.dealer.Unknown(v, name)
	}
	if v.Locked() {
		return nil, c.lockedError(v, "no snapshot can be forgotten")
	}
	t := c.dealer.Transfer(v)
	u := c.newUpdate(t, v, name, PutOptions{})
	if err := u.openBefore(ctx); err != nil {
		return nil, err
	}
	kept, err := options.kept(u.before, name, c.ledgerTime(v.Head).Cutoff())
	if err != nil {
		return nil, err
	}
	result, stored := &ForgetResult{Volume: name, Forgotten: []SnapshotInfo{}, DryRun: options.DryRun}, u.before.Store.Bytes()
	for i := range kept {
		if info := infoOfSnapshot(&u.before.Catalog.Snapshots[i]); kept[i] {
			result.Kept = append(result.Kept, info)
		} else {
			result.Forgotten = append(result.Forgotten, info)
		}
	}
	if options.DryRun || len(result.Forgotten) == 0 {
		return result, nil
	}
	defer t.KeepHolds(ctx)()
	u.root.Term, u.onlyForgets = v.Root.Term, true
	if _, err := u.run(ctx, 0, func(context.Context) error { u.forget(kept); return nil }); err != nil {
		return nil, err
	}
	result.Freed = stored - min(stored, u.next.Store.Bytes())
	return result, nil
}
