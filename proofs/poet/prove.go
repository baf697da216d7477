package poet

import (
	"context"

	"github.com/storna/storna/proofs/tree"
)

// keptWidth caps the lowest level of the tree that the prover keeps, and so
// its memory, at 4 MiB. The few leaves below that it needs are recomputed,
// which adds under 0.4% to the work.
const keptWidth = 1 << 16

// Prove runs the work on seed and returns its root and proof. It fails only if ctx ends.
func (p Params) Prove(ctx context.Context, seed tree.Hash) (tree.Hash, Proof, error) {
	return p.prove(ctx, seed, keptWidth)
}

func (p Params) prove(ctx context.Context, seed tree.Hash, width uint64) (tree.Hash, Proof, error) {
	work := &work{params: p, seed: seed, redone: map[tree.Node]tree.Hash{}}
	for p.Leaves>>work.floor > width {
		work.floor++
	}
	var frontier tree.Frontier
	for index := range p.Leaves {
		if err := ctx.Err(); err != nil {
			return tree.Hash{}, Proof{}, err
		}
		frontier = frontier.Append(p.leaf(seed, index, frontier.Root()), work.keep)
	}
	root := frontier.Root()
	proof, err := work.open(p.openings(seed, root))
	return root, proof, err
}

// work is a finished tree of which only the upper levels are in memory.
type work struct {
	params Params
	seed   tree.Hash
	floor  uint
	upper  [][]tree.Hash // upper[i] is level floor+i
	redone map[tree.Node]tree.Hash
}

func (w *work) keep(node tree.Node, hash tree.Hash) {
	if node.Level < w.floor {
		return
	}
	row := int(node.Level - w.floor)
	if row == len(w.upper) {
		w.upper = append(w.upper, make([]tree.Hash, 0, w.params.Leaves>>node.Level))
	}
	w.upper[row] = append(w.upper[row], hash)
}

func (w *work) lookup(node tree.Node) (tree.Hash, error) {
	if node.Level >= w.floor {
		return w.upper[node.Level-w.floor][node.Index], nil
	}
	if hash, ok := w.redone[node]; ok {
		return hash, nil
	}
	begin := node.Index << node.Level >> w.floor << w.floor
	frontier, err := tree.LoadFrontier(begin, w.lookup)
	if err != nil {
		return tree.Hash{}, err
	}
	for index := begin; index < min(begin+1<<w.floor, w.params.Leaves); index++ {
		leaf := w.params.leaf(w.seed, index, frontier.Root())
		frontier = frontier.Append(leaf, func(n tree.Node, h tree.Hash) { w.redone[n] = h })
	}
	return w.redone[node], nil
}

func (w *work) open(indexes []uint64) (Proof, error) {
	proof := Proof{Leaves: make([]tree.Hash, len(indexes))}
	var err error
	for i, index := range indexes {
		if proof.Leaves[i], err = w.lookup(tree.Node{Index: index}); err != nil {
			return Proof{}, err
		}
	}
	proof.Path, err = tree.Prove(w.params.Leaves, indexes, w.lookup)
	return proof, err
}
