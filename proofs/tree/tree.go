// Package tree is the RFC 6962 Merkle tree behind both the ledger and the
// proof of elapsed time.
//
// In both, leaf i is computed from the root over leaves 0..i-1. The subtrees
// to the left of a leaf fold to exactly that root, so one proof shows where a
// leaf is and what it had to be computed from.
package tree

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"math/bits"
	"slices"

	"github.com/transparency-dev/merkle/compact"
	"github.com/transparency-dev/merkle/rfc6962"
)

// Hash is a SHA-256 value. Its text form is hexadecimal.
type Hash [sha256.Size]byte

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText implements encoding.TextMarshaler.
func (h Hash) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hash) UnmarshalText(text []byte) error {
	raw, err := hex.DecodeString(string(text))
	if err != nil || len(raw) != len(h) {
		return fmt.Errorf("%.80q is not 64 hexadecimal digits", text)
	}
	copy(h[:], raw)
	return nil
}

// Leaf returns the hash of a leaf that holds data.
func Leaf(data []byte) Hash { return Hash(rfc6962.DefaultHasher.HashLeaf(data)) }

// parent avoids the library's allocations: it runs inside the sequential work.
func parent(left, right Hash) Hash {
	var input [1 + 2*sha256.Size]byte
	input[0] = rfc6962.RFC6962NodeHashPrefix
	copy(input[1:], left[:])
	copy(input[1+sha256.Size:], right[:])
	return sha256.Sum256(input[:])
}

// join returns the root over adjacent perfect subtrees, largest first.
func join(peaks []Hash) Hash {
	if len(peaks) == 0 {
		return sha256.Sum256(nil)
	}
	root := peaks[len(peaks)-1]
	for _, peak := range slices.Backward(peaks[:len(peaks)-1]) {
		root = parent(peak, root)
	}
	return root
}

// A Node names the perfect subtree over leaves [Index·2^Level, (Index+1)·2^Level).
type Node = compact.NodeID

// A Lookup returns the hash of a perfect subtree.
type Lookup func(Node) (Hash, error)

func lookupPeaks(begin, end uint64, lookup Lookup) ([]Hash, error) {
	nodes := compact.RangeNodes(begin, end, nil)
	peaks := make([]Hash, len(nodes))
	for i, node := range nodes {
		var err error
		if peaks[i], err = lookup(node); err != nil {
			return nil, err
		}
	}
	return peaks, nil
}

// A Frontier is the right edge of a tree: enough to append to it and to
// compute its root. The zero value is the empty tree. It is immutable.
type Frontier struct {
	size  uint64
	peaks []Hash
}

// LoadFrontier returns the frontier over the first size leaves of a stored tree.
func LoadFrontier(size uint64, lookup Lookup) (Frontier, error) {
	peaks, err := lookupPeaks(0, size, lookup)
	return Frontier{size, peaks}, err
}

// Size returns the number of leaves.
func (f Frontier) Size() uint64 { return f.size }

// Root returns the root over all leaves.
func (f Frontier) Root() Hash { return join(f.peaks) }

// Append returns the frontier with one more leaf. If completed is not nil, it
// is called for the leaf and for each subtree that the leaf makes perfect.
func (f Frontier) Append(leaf Hash, completed func(Node, Hash)) Frontier {
	kept, hash := len(f.peaks), leaf
	merges := uint(bits.TrailingZeros64(^f.size))
	for level := uint(0); ; level++ {
		if completed != nil {
			completed(Node{Level: level, Index: f.size >> level}, hash)
		}
		if level == merges {
			return Frontier{f.size + 1, append(f.peaks[:kept:kept], hash)}
		}
		kept--
		hash = parent(f.peaks[kept], hash)
	}
}

// Root returns the root over the given leaf hashes.
func Root(leaves []Hash) Hash {
	var frontier Frontier
	for _, leaf := range leaves {
		frontier = frontier.Append(leaf, nil)
	}
	return frontier.Root()
}
