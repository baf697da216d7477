package client

import (
	"context"
	"slices"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/update"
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
	done, err := c.updater.Forget(ctx, name, update.ForgetOptions(options))
	if err != nil {
		return nil, err
	}
	return &ForgetResult{
		Volume: name, Kept: infosOf(done.Kept), Forgotten: infosOf(done.Forgotten), Freed: done.Freed, DryRun: options.DryRun,
	}, nil
}
