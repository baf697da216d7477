package client

import (
	"context"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/reading"
)

// CheckOptions adjusts a check.
type CheckOptions struct {
	// ReadData is the share of the contents to download and verify, from 0 to 1.
	ReadData float64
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
	findings, err := h.opened.Check(ctx, reading.CheckOptions{ReadData: options.ReadData})
	if findings == nil {
		return nil, err
	}
	result := &CheckResult{
		Volume: h.opened.Volume.Root.Name, Snapshots: findings.Snapshots,
		Blobs: findings.Blobs, Read: findings.Read, ReadBytes: findings.ReadBytes, Damage: []Damage{},
	}
	for _, damage := range findings.Damage {
		result.Damage = append(result.Damage, Damage(damage))
	}
	return result, err
}
