package tree

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"
)

type grown struct {
	leaves    []Hash
	nodes     map[Node]Hash
	reference *testonly.Tree
}

func grow(t *testing.T, size int) *grown {
	g := &grown{nodes: map[Node]Hash{}, reference: testonly.New(rfc6962.DefaultHasher)}
	var frontier Frontier
	for i := range size {
		data := fmt.Append(nil, "leaf ", i)
		g.leaves = append(g.leaves, Leaf(data))
		g.reference.AppendData(data)
		frontier = frontier.Append(Leaf(data), func(n Node, h Hash) { g.nodes[n] = h })
		if root := frontier.Root(); !bytes.Equal(root[:], g.reference.Hash()) {
			t.Fatalf("root at size %d differs from the reference", i+1)
		}
	}
	return g
}

func (g *grown) lookup(n Node) (Hash, error) {
	hash, ok := g.nodes[n]
	if !ok {
		return hash, errors.New("no such node")
	}
	return hash, nil
}

func TestProofsGiveTheRootAndEveryEarlierRoot(t *testing.T) {
	g, random := grow(t, 70), rand.New(rand.NewPCG(1, 2))
	for size := uint64(1); size <= 70; size++ {
		for range 8 {
			var indexes []uint64
			var leaves []Hash
			for range 1 + random.IntN(9) {
				indexes = append(indexes, random.Uint64N(size))
			}
			slices.Sort(indexes)
			indexes = slices.Compact(indexes)
			proof, err := Prove(size, indexes, g.lookup)
			if err != nil {
				t.Fatal(err)
			}
			root, err := proof.Root(size, indexes, func(i int, before Hash) Hash {
				if !bytes.Equal(before[:], g.reference.HashAt(indexes[i])) {
					t.Errorf("size %d: wrong root before leaf %d", size, indexes[i])
				}
				leaves = append(leaves, g.leaves[indexes[i]])
				return leaves[i]
			})
			if err != nil || !bytes.Equal(root[:], g.reference.HashAt(size)) {
				t.Fatalf("size %d, leaves %v: root %v, %v", size, indexes, root, err)
			}
			keep := indexes[random.IntN(len(indexes))]
			narrow, err := proof.Narrow(size, indexes, leaves, keep)
			if direct, _ := Prove(size, []uint64{keep}, g.lookup); err != nil || !slices.Equal(narrow, direct) {
				t.Fatalf("size %d: narrowing %v to %d: %v", size, indexes, keep, err)
			}
		}
	}
}

func TestAppendLeavesTheOldFrontierAlone(t *testing.T) {
	g := grow(t, 7)
	old, err := LoadFrontier(7, g.lookup)
	if err != nil {
		t.Fatal(err)
	}
	old.Append(Leaf(nil), nil)
	if old.Root() != Root(g.leaves) {
		t.Fatal("Append changed its receiver")
	}
}

func TestMalformedProofs(t *testing.T) {
	g := grow(t, 9)
	proof, _ := Prove(9, []uint64{2, 5}, g.lookup)
	for name, c := range map[string]struct {
		proof   Proof
		indexes []uint64
		want    error
	}{
		"short":      {proof[1:], []uint64{2, 5}, ErrLength},
		"long":       {append(slices.Clone(proof), Hash{}), []uint64{2, 5}, ErrLength},
		"no leaves":  {Proof{Root(g.leaves)}, nil, ErrIndexes},
		"repeated":   {proof, []uint64{2, 5, 5}, ErrIndexes},
		"descending": {proof, []uint64{5, 2}, ErrIndexes},
		"outside":    {proof, []uint64{2, 9}, ErrIndexes},
	} {
		if _, err := c.proof.Root(9, c.indexes, Leaves(g.leaves)); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
	if _, err := proof.Narrow(9, []uint64{2, 5}, g.leaves[:2], 3); !errors.Is(err, ErrIndexes) {
		t.Errorf("narrowing to a leaf that is not open: %v", err)
	}
	if _, err := proof.Narrow(9, []uint64{2, 5}, g.leaves[:1], 2); !errors.Is(err, ErrIndexes) {
		t.Errorf("narrowing with too few leaves: %v", err)
	}
	for _, text := range []string{"00", Hash{}.String() + "zz"} {
		if new(Hash).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%s was read as a hash", text)
		}
	}
	if _, err := Prove(9, []uint64{9}, g.lookup); !errors.Is(err, ErrIndexes) {
		t.Errorf("proving a leaf outside the tree: %v", err)
	}
}
