package client

import (
	"cmp"
	"context"
	"fmt"
	"runtime"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// CheckOptions adjusts a check.
type CheckOptions struct {
	// ReadData is the share of the contents to download and verify, from 0 to 1.
	ReadData float64

	// afterMending is set by a put that has just replaced lost data.
	afterMending bool
}

// CheckResult says what a check found.
type CheckResult struct {
	Volume    string `json:"volume"`
	Snapshots int    `json:"snapshots"`
	// Blobs counts those that the snapshots need, and Read those of contents that were verified.
	Blobs     uint64   `json:"blobs"`
	Read      uint64   `json:"read_blobs"`
	ReadBytes uint64   `json:"read_bytes"`
	Damage    []Damage `json:"damage"`
}

// Damage is a path that cannot be restored from some snapshots. A folder's path stands for part of its list of files.
type Damage struct {
	Path      string   `json:"path"`
	Snapshots []string `json:"snapshots"`
	Reason    string   `json:"reason"`
}

// Check reads every snapshot's metadata, and finds all that it names. For the owner, the storage nodes also read every chunk.
// Under a lock it covers the snapshots that later versions hide, too.
//
// If it finds Damage, both the result and an error are returned. That matches ErrLost if any is gone for good.
func (h *History) Check(ctx context.Context, options CheckOptions) (*CheckResult, error) {
	if !(options.ReadData >= 0 && options.ReadData <= 1) {
		return nil, fault.Inputf("the share to read must be from 0 to 1")
	}
	// A history that came from Latest or Poll has only the newest version.
	if h.locked == nil && h.volume.KeepsVersions() {
		whole, err := h.client.wholeHistory(ctx, h.volume, h.owned)
		if err != nil {
			return nil, err
		}
		h = whole
	}
	// What this history has read already would hide what was lost since.
	fresh, err := h.client.history(ctx, h.volume, h.owned)
	if err != nil {
		return nil, err
	}
	defer runtime.KeepAlive(fresh)
	result := &CheckResult{Volume: h.volume.Root.Name, Snapshots: len(fresh.opened.Catalog.Snapshots), Damage: []Damage{}}
	var worst error
	found := map[[2]string]int{}
	how := history.Checking{Share: options.ReadData, Progress: h.client.progress, Report: func(s *snapshot.Snapshot, path string, hole error) {
		key := [2]string{cmp.Or(path, string(s.Root.Name), "."), reasonOf(hole)}
		if _, listed := found[key]; !listed {
			found[key], result.Damage = len(result.Damage), append(result.Damage, Damage{Path: key[0], Reason: key[1]})
		}
		damage := &result.Damage[found[key]]
		if damage.Snapshots = append(damage.Snapshots, s.ID()); worst == nil || stripe.IsFinal(hole) {
			worst = hole
		}
	}}
	review := h.reviewLoss(&how, options)
	if h.locked != nil {
		result.Snapshots = len(h.snapshots)
	}
	checked, err := h.checkSnapshots(ctx, fresh, how)
	if err != nil {
		return nil, err
	}
	result.Blobs, result.Read, result.ReadBytes = checked.Blobs, checked.Read, checked.ReadBytes
	if err := review.conclude(); err != nil {
		return nil, err
	}
	switch paths := units.Count(len(result.Damage), "path"); {
	case stripe.IsFinal(worst):
		return result, fmt.Errorf("%w: %s cannot be restored; a put from the source, with --reread, mends what that still has, and `stornad get --keep-going` restores the rest", ErrLost, paths)
	case worst != nil:
		return result, fmt.Errorf("%s cannot be read now: %w", paths, worst)
	case !h.owned:
		fresh.fetcher.Warn(ctx)
	}
	return result, nil
}

// checkSnapshots checks all that h lists. fresh is its newest version, opened anew.
func (h *History) checkSnapshots(ctx context.Context, fresh *History, how history.Checking) (history.Checked, error) {
	survey, err := fresh.newSurvey()
	if err != nil {
		return history.Checked{}, err
	}
	defer survey.warn()
	if h.locked != nil {
		return (&lockedCheck{listed: h, fresh: fresh, survey: survey, how: how}).run(ctx)
	}
	how.Damage, err = survey.damage(ctx, fresh.volume.Root.Holders, fresh.opened.Store)
	if err != nil {
		return history.Checked{}, err
	}
	return fresh.opened.Check(ctx, how)
}
