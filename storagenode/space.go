package storagenode

import (
	"errors"
	"syscall"

	"github.com/storna/storna/p2p"
)

// maxReserve is the most disk left free for the ledger, the logs and the system.
const maxReserve = 1 << 30

func (n *Node) diskFree() (uint64, error) {
	free, total, err := n.chunks.Space()
	return free - min(free, total/20, maxReserve), err
}

// freeAfter returns the bytes that uploads could take once that many are freed. The caller holds n.mu.
func (n *Node) freeAfter(freed uint64) (uint64, error) {
	free, err := n.diskFree()
	if err != nil {
		return 0, err
	}
	free += freed
	capacity := n.config.Capacity
	if capacity == 0 {
		return free, nil
	}
	used := n.used - min(n.used, freed)
	return min(free, capacity-min(capacity, used)), nil
}

// free returns the bytes that uploads may still take, and how many of them expired deals would give up. The caller holds n.mu.
func (n *Node) free() (free, expired uint64) {
	_, expired = n.spareShelves()
	free, _ = n.freeAfter(expired) // a disk that does not say has none
	return free, expired
}

// reserve takes room for a write to a shelf, or for powers if s is nil.
func (n *Node) reserve(s *shelf, bytes uint64) error {
	if n.take(s, bytes) {
		return nil
	}
	n.makeRoom(func() bool {
		free, err := n.freeAfter(0)
		return err == nil && free < bytes
	})
	if !n.take(s, bytes) {
		return p2p.Full.Errorf("the node is full")
	}
	return nil
}

// take charges the bytes to a shelf if they are free, and reports whether they were.
func (n *Node) take(s *shelf, bytes uint64) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	free, _ := n.freeAfter(0) // a disk that does not say has none
	if free < bytes {
		return false
	}
	n.chargeLocked(s, bytes)
	return true
}

func (n *Node) charge(s *shelf, bytes uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.chargeLocked(s, bytes)
}

func (n *Node) chargeLocked(s *shelf, bytes uint64) {
	n.used += bytes
	if s != nil {
		s.used += bytes
	}
}

// refund returns room that a write to s did not take after all.
func (n *Node) refund(s *shelf, bytes uint64) { n.charge(s, -bytes) }

// wrote records how a write went, and words its failure for a stranger: paths stay in the log.
func (n *Node) wrote(err error) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err == nil {
		n.diskErr = nil
		return nil
	}
	if n.diskErr == nil {
		n.config.Log.Error("cannot write to the disk", "error", err)
	}
	if errors.Is(err, syscall.ENOSPC) {
		n.diskErr = nil // Status shows a full disk for as long as it is full
		return p2p.Full.Errorf("the node's disk is full")
	}
	n.diskErr = err
	return p2p.Failed.Errorf("the node cannot write to its disk")
}
