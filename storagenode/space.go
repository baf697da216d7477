package storagenode

import (
	"errors"
	"syscall"

	"github.com/storna/storna/p2p"
)

// maxReserve is the most disk left free for the ledger, the logs and the system.
const maxReserve = 1 << 30

// free returns the bytes that uploads may still take. The caller holds n.mu.
func (n *Node) free() uint64 {
	free, total, err := n.chunks.Space()
	if err != nil {
		return 0
	}
	free -= min(free, total/20, maxReserve)
	if capacity := n.config.Capacity; capacity > 0 {
		return min(free, capacity-min(capacity, n.used))
	}
	return free
}

// reserve takes room for a write to a shelf, or for powers if s is nil.
func (n *Node) reserve(s *shelf, bytes uint64) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.free() < bytes {
		return p2p.Full.Errorf("the node is full")
	}
	n.chargeLocked(s, bytes)
	return nil
}

func (n *Node) charge(s *shelf, bytes uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.chargeLocked(s, bytes)
}

func (n *Node) chargeLocked(s *shelf, bytes uint64) {
	if n.used += bytes; s != nil {
		s.used += bytes
	}
}

// refund returns room that a write to s did not take after all.
func (n *Node) refund(s *shelf, bytes uint64) { n.charge(s, -bytes) }

// wrote records how a write went, and words its failure for a stranger: paths stay in the log.
func (n *Node) wrote(err error) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err != nil && n.diskErr == nil {
		n.config.Log.Error("cannot write to the disk", "error", err)
	}
	switch n.diskErr = err; {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOSPC):
		n.diskErr = nil // Status shows a full disk for as long as it is full
		return p2p.Full.Errorf("the node's disk is full")
	}
	return p2p.Failed.Errorf("the node cannot write to its disk")
}
