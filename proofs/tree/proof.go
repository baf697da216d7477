package tree

import (
	"errors"
	"math/bits"
	"slices"
)

// A Proof opens a set of leaves. It lists, from left to right, the hashes of
// the largest subtrees that hold none of them, so paths share their nodes and
// each set has exactly one proof.
type Proof []Hash

var (
	// ErrIndexes reports leaf indexes that no proof can open.
	ErrIndexes = errors.New("leaf indexes must ascend and lie inside the tree")
	// ErrLength reports a proof with too few or too many hashes.
	ErrLength = errors.New("the Merkle proof has the wrong length")
)

func checkIndexes(size uint64, indexes []uint64) error {
	if len(indexes) == 0 || indexes[len(indexes)-1] >= size {
		return ErrIndexes
	}
	for i := 1; i < len(indexes); i++ {
		if indexes[i-1] >= indexes[i] {
			return ErrIndexes
		}
	}
	return nil
}

// split divides the leaves [begin, end), and the indexes among them, as RFC 6962 does.
func split(begin, end uint64, indexes []uint64) (middle uint64, left, right []uint64) {
	middle = begin + 1<<(bits.Len64(end-begin-1)-1)
	at, _ := slices.BinarySearch(indexes, middle)
	return middle, indexes[:at], indexes[at:]
}

// Prove opens the leaves at indexes, which ascend, in the tree over the first size leaves.
func Prove(size uint64, indexes []uint64, lookup Lookup) (Proof, error) {
	if err := checkIndexes(size, indexes); err != nil {
		return nil, err
	}
	return appendProof(nil, 0, size, indexes, lookup)
}

func appendProof(proof Proof, begin, end uint64, indexes []uint64, lookup Lookup) (Proof, error) {
	if len(indexes) == 0 {
		peaks, err := lookupPeaks(begin, end, lookup)
		return append(proof, join(peaks)), err
	}
	if end-begin == 1 {
		return proof, nil
	}
	middle, left, right := split(begin, end, indexes)
	proof, err := appendProof(proof, begin, middle, left, lookup)
	if err != nil {
		return nil, err
	}
	return appendProof(proof, middle, end, right, lookup)
}

// A LeafFunc returns the hash of the i-th opened leaf. before is the root over
// all leaves to its left; it is only as trustworthy as the final root.
type LeafFunc func(i int, before Hash) Hash

// Leaves is the LeafFunc for hashes that are already known.
func Leaves(hashes []Hash) LeafFunc {
	return func(i int, _ Hash) Hash { return hashes[i] }
}

// Root returns the root that the proof implies. The caller must compare it
// with a root that it trusts for this very size.
func (p Proof) Root(size uint64, indexes []uint64, leaf LeafFunc) (Hash, error) {
	return (&walk{rest: p, leaf: leaf, keep: size}).run(size, indexes)
}

// Narrow returns the proof for just one of the leaves that p opens.
func (p Proof) Narrow(size uint64, indexes []uint64, leaves []Hash, keep uint64) (Proof, error) {
	if !slices.Contains(indexes, keep) || len(leaves) != len(indexes) {
		return nil, ErrIndexes
	}
	w := &walk{rest: p, leaf: Leaves(leaves), keep: keep}
	_, err := w.run(size, indexes)
	return w.kept, err
}

// A walk rebuilds a tree from left to right out of a proof and its leaves.
type walk struct {
	rest   Proof
	short  bool
	leaf   LeafFunc
	opened int
	left   []Hash // the subtrees to the left of the current one
	keep   uint64 // the leaf whose own proof is collected in kept
	kept   Proof
}

func (w *walk) run(size uint64, indexes []uint64) (Hash, error) {
	if err := checkIndexes(size, indexes); err != nil {
		return Hash{}, err
	}
	root := w.subtree(0, size, indexes)
	if w.short || len(w.rest) > 0 {
		return Hash{}, ErrLength
	}
	return root, nil
}

func (w *walk) subtree(begin, end uint64, indexes []uint64) Hash {
	if len(indexes) == 0 {
		if len(w.rest) == 0 {
			w.short = true
			return Hash{}
		}
		hash := w.rest[0]
		w.rest = w.rest[1:]
		return hash
	}
	if end-begin == 1 {
		w.opened++
		return w.leaf(w.opened-1, join(w.left))
	}
	middle, leftIndexes, rightIndexes := split(begin, end, indexes)
	left := w.subtree(begin, middle, leftIndexes)
	if middle <= w.keep && w.keep < end {
		w.kept = append(w.kept, left)
	}
	w.left = append(w.left, left)
	right := w.subtree(middle, end, rightIndexes)
	w.left = w.left[:len(w.left)-1]
	if begin <= w.keep && w.keep < middle {
		w.kept = append(w.kept, right)
	}
	return parent(left, right)
}
