package storagenode

import (
	"cmp"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// Status is a storage node's health.
type Status struct {
	Deals    int    `json:"deals"`
	Used     uint64 `json:"used_bytes"`
	Free     uint64 `json:"free_bytes"`
	Capacity uint64 `json:"capacity_bytes,omitzero"`
	// Expired is the part of Used that is kept for deals that have run out. Free counts it too.
	Expired uint64 `json:"expired_bytes"`
	// Full says that uploads are being refused for lack of room.
	Full bool `json:"full"`
	// Saturated says that new deals are being refused, by MaxDeals or for lack of time in a slot.
	Saturated bool `json:"saturated"`
	// Leaving says that the node waits for its deals to be moved.
	Leaving bool `json:"leaving"`
	// DiskError is the failure of the last write, or that the data folder is gone.
	DiskError string   `json:"disk_error,omitempty"`
	Damage    []Damage `json:"damage"`
	Scrub     Scrub    `json:"scrub"`
	// Round is the last slot that the node finished working on.
	Round Round `json:"last_round"`
	// These count answers since the node started, one per deal and slot. Those of delegated deals are Recorded, not Proven.
	Proven   uint64 `json:"proven"`
	Recorded uint64 `json:"recorded"`
	// Missed counts the answers that the ledger lacks, one per deal and slot. It carries on over restarts, and includes outages.
	Missed uint64 `json:"missed"`
}

// A Round is the node's work in one slot.
type Round struct {
	Slot  uint64 `json:"slot"`
	Deals int    `json:"deals"`
	// Accepted counts the deals whose answer a time node took.
	Accepted int `json:"accepted"`
	// Recorded counts those of them that are delegated, which the time node could not verify.
	Recorded int `json:"recorded"`
	// Latency runs from the challenge to the last answer taken.
	Latency time.Duration `json:"latency_ns"`
	// Proving is the time spent reading chunks and making proofs, without sending them.
	Proving time.Duration `json:"proving_ns"`
	// Problem is one reason why a deal went unanswered.
	Problem string `json:"problem,omitempty"`
}

// Status returns the node's health.
func (n *Node) Status() Status {
	state := n.state()
	deals := dealsOf(state, n.id)
	status := Status{
		Deals:     len(deals),
		Capacity:  n.config.Capacity,
		Saturated: !n.room.forAny(state, ledger.Identity{}),
		Leaving:   n.config.Leaving,
		Damage:    []Damage{},
		Scrub:     n.scrubStatus(),
		Round:     n.round.Get(),
		Proven:    n.proven.Load(),
		Recorded:  n.recorded.Load(),
		Missed:    n.tally.Get().Missed,
	}
	for _, deal := range deals {
		if damage, ok := n.catalog.damageOf(deal, n.damaged); ok {
			status.Damage = append(status.Damage, damage)
		}
	}
	mountErr := n.checkMounted()
	n.mu.Lock()
	defer n.mu.Unlock()
	status.Used = n.used
	status.Free, status.Expired = n.free()
	status.Full = status.Free < por.ChunkSize && mountErr == nil
	if err := cmp.Or(mountErr, n.diskErr); err != nil {
		status.DiskError = err.Error()
	}
	return status
}
