package client

import (
	"context"

	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/ledger"
)

// RepairOptions adjusts a repair.
type RepairOptions struct {
	// Replace moves these nodes' shares elsewhere, even if they seem healthy.
	Replace []ledger.Identity
	// Spare leaves these nodes' deals alone if they do not answer.
	Spare []ledger.Identity
}

// RepairResult says what a repair found and did.
type RepairResult struct {
	Volume string `json:"volume"`
	// Rebuilt counts the chunks sent, and Uploaded their bytes.
	Rebuilt  uint64 `json:"rebuilt_chunks"`
	Uploaded uint64 `json:"uploaded_bytes"`
	Moves    []Move `json:"moves"`
}

// A Move is one node's share going to another.
type Move struct {
	From   ledger.Identity `json:"from"`
	To     ledger.Identity `json:"to"`
	Reason string          `json:"reason"`
}

// Repair has every node check its chunks, rebuilds those that are damaged or that
// it missed from the rest, and moves the share of a node that is gone, leaving or lying to another. It
// streams, and needs no source files. Rebuilt chunks equal the lost ones, so
// the manifest stays as it is. Under a lock it covers every version that the lock keeps.
//
// If no node is free to take a share, the rest is repaired all the same, and
// both the result and an error are returned.
func (c *Client) Repair(ctx context.Context, name string, options RepairOptions) (*RepairResult, error) {
	repaired, err := c.upkeep.RepairName(ctx, name, upkeep.Plan{Replace: options.Replace, Spare: options.Spare})
	if repaired == nil {
		return nil, err
	}
	result := &RepairResult{Volume: name, Rebuilt: repaired.Rebuilt, Uploaded: repaired.Uploaded, Moves: []Move{}}
	for _, move := range repaired.Moves {
		result.Moves = append(result.Moves, Move(move))
	}
	return result, err
}
