// Package poet is the proof of elapsed time: sequential work on a seed that
// anyone can check from a few openings.
//
// It is the Cohen-Pietrzak proof of sequential work in Merkle tree form. In
// the stoRNA paper's symbols the seed is χ, Params.Leaves is N, the root is
// the commitment φ, and Params.Openings is c.
package poet

import (
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/tree"
)

// Bounds on Params. They keep the cost of verifying within reason.
const (
	MaxLeaves      = 1 << 40
	MaxChainLength = 1 << 16
	MaxOpenings    = 1024
)

// ErrInvalid reports work that does not follow from its seed.
var ErrInvalid = errors.New("the work does not follow from its seed")

// Params fixes the amount of work and how much of it is opened.
type Params struct {
	Leaves      uint64 // leaves in the tree
	ChainLength uint32 // SHA-256 steps per leaf
	Openings    int    // leaves opened in a Proof
}

// Check reports whether the other methods may be called with p.
func (p Params) Check() error {
	switch {
	case p.Leaves < 1 || p.Leaves > MaxLeaves:
		return fmt.Errorf("the work must have 1 to %d leaves", uint64(MaxLeaves))
	case p.ChainLength < 1 || p.ChainLength > MaxChainLength:
		return fmt.Errorf("the chain length must be 1 to %d", MaxChainLength)
	case p.Openings < 1 || p.Openings > MaxOpenings:
		return fmt.Errorf("the work must have 1 to %d openings", MaxOpenings)
	}
	return nil
}

// Opened returns how many leaves a Proof opens.
func (p Params) Opened() int { return int(min(uint64(p.Openings), p.Leaves)) }

// A Proof opens the leaves that the seed and the root select.
type Proof struct {
	_ struct{} `cbor:",toarray"`
	// Leaves could be recomputed, but with them Narrow needs no chain hashing.
	Leaves []tree.Hash
	Path   tree.Proof
}

func (p Params) leaf(seed tree.Hash, index uint64, before tree.Hash) tree.Hash {
	end := chain(digest.Sum("work-leaf", seed[:], digest.Uint64(index), before[:]), p.ChainLength)
	return tree.Leaf(end[:])
}

func (p Params) openings(seed, root tree.Hash) []uint64 {
	return digest.NewStream("work-openings", seed[:], root[:]).Distinct(p.Openings, p.Leaves)
}

// Verify checks every opening of a proof.
func (p Params) Verify(seed, root tree.Hash, proof Proof) error {
	leaves, err := p.recompute(seed, root, p.openings(seed, root), proof.Path)
	if err != nil {
		return err
	}
	if !slices.Equal(leaves, proof.Leaves) {
		return ErrInvalid
	}
	return nil
}

// Narrow returns the path of one opening, numbered from 0 to Opened()-1.
func (p Params) Narrow(seed, root tree.Hash, proof Proof, opening int) (tree.Proof, error) {
	if opening < 0 || opening >= p.Opened() {
		return nil, tree.ErrIndexes
	}
	indexes := p.openings(seed, root)
	return proof.Path.Narrow(p.Leaves, indexes, proof.Leaves, indexes[opening])
}

// VerifyOpening checks a path that Narrow returned.
func (p Params) VerifyOpening(seed, root tree.Hash, opening int, path tree.Proof) error {
	if opening < 0 || opening >= p.Opened() {
		return tree.ErrIndexes
	}
	_, err := p.recompute(seed, root, p.openings(seed, root)[opening:opening+1], path)
	return err
}

// recompute derives each opened leaf from what the path puts before it.
func (p Params) recompute(seed, root tree.Hash, indexes []uint64, path tree.Proof) ([]tree.Hash, error) {
	leaves := make([]tree.Hash, len(indexes))
	implied, err := path.Root(p.Leaves, indexes, func(i int, before tree.Hash) tree.Hash {
		leaves[i] = p.leaf(seed, indexes[i], before)
		return leaves[i]
	})
	if err != nil || implied != root {
		return nil, ErrInvalid
	}
	return leaves, nil
}
