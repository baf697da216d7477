package poet

import (
	"context"
	"crypto/sha256"
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/storna/storna/proofs/tree"
)

var seed = tree.Leaf([]byte("seed"))

func TestChainEqualsThePortableLoop(t *testing.T) {
	t.Log("SHA-NI:", Accelerated())
	value := seed
	for _, steps := range []uint32{0, 1, 2, 3, 63, 4096, MaxChainLength} {
		for range 4 {
			want := chainPortable(value, steps)
			if got := chain(value, steps); got != want {
				t.Fatalf("%d steps from %v: %v, want %v", steps, value, got, want)
			}
			value = tree.Leaf(want[:])
		}
	}
	once := sha256.Sum256(seed[:])
	if chainPortable(seed, 2) != sha256.Sum256(once[:]) {
		t.Fatal("the portable loop is not iterated SHA-256")
	}
}

func TestHonestWorkVerifiesAtAnySize(t *testing.T) {
	for _, leaves := range []uint64{1, 2, 3, 8, 9, 100, 1000} {
		p := Params{Leaves: leaves, ChainLength: 3, Openings: 8}
		root, proof, err := p.Prove(t.Context(), seed)
		if err != nil {
			t.Fatal(err)
		}
		if err := p.Verify(seed, root, proof); err != nil {
			t.Fatalf("%d leaves: %v", leaves, err)
		}
		for opening := range p.Opened() {
			path, err := p.Narrow(seed, root, proof, opening)
			if err = errors.Join(err, p.VerifyOpening(seed, root, opening, path)); err != nil {
				t.Fatalf("%d leaves, opening %d: %v", leaves, opening, err)
			}
		}
		if _, err := p.Narrow(seed, root, proof, -1); !errors.Is(err, tree.ErrIndexes) {
			t.Fatalf("%d leaves, a negative opening: %v", leaves, err)
		}
		leanRoot, lean, err := p.prove(t.Context(), seed, 4)
		if err != nil || leanRoot != root || !reflect.DeepEqual(lean, proof) {
			t.Fatalf("%d leaves: recomputing the low levels changed the proof (%v)", leaves, err)
		}
	}
}

// forge commits to whatever leaves the cheat chooses and opens them properly.
func forge(t *testing.T, p Params, leaf func(index uint64, before tree.Hash) tree.Hash) (tree.Hash, Proof) {
	w := &work{params: p, seed: seed}
	var frontier tree.Frontier
	for index := range p.Leaves {
		frontier = frontier.Append(leaf(index, frontier.Root()), w.keep)
	}
	proof, err := w.open(p.openings(seed, frontier.Root()))
	if err != nil {
		t.Fatal(err)
	}
	return frontier.Root(), proof
}

func TestCheatedWorkIsRejected(t *testing.T) {
	p := Params{Leaves: 500, ChainLength: 8, Openings: 32}
	short := Params{Leaves: 500, ChainLength: 7, Openings: 32}
	for name, leaf := range map[string]func(uint64, tree.Hash) tree.Hash{
		"leaves in parallel": func(i uint64, _ tree.Hash) tree.Hash { return p.leaf(seed, i, tree.Root(nil)) },
		"short chains":       func(i uint64, before tree.Hash) tree.Hash { return short.leaf(seed, i, before) },
		"another seed":       func(i uint64, before tree.Hash) tree.Hash { return p.leaf(tree.Hash{}, i, before) },
		"half skipped": func(i uint64, before tree.Hash) tree.Hash {
			if i >= 250 {
				return tree.Hash{}
			}
			return p.leaf(seed, i, before)
		},
	} {
		root, proof := forge(t, p, leaf)
		if err := p.Verify(seed, root, proof); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: Verify returned %v", name, err)
		}
		path, _ := p.Narrow(seed, root, proof, 31)
		if err := p.VerifyOpening(seed, root, 31, path); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: VerifyOpening returned %v", name, err)
		}
	}
}

func TestAlteredProofIsRejected(t *testing.T) {
	p := Params{Leaves: 100, ChainLength: 2, Openings: 4}
	root, proof, _ := p.Prove(t.Context(), seed)
	wrongLeaf := Proof{Leaves: slices.Clone(proof.Leaves), Path: proof.Path}
	wrongLeaf.Leaves[2][0] ^= 1
	for name, bad := range map[string]Proof{
		"listed leaf": wrongLeaf,
		"cut path":    {Leaves: proof.Leaves, Path: proof.Path[1:]},
		"empty":       {},
	} {
		if err := p.Verify(seed, root, bad); !errors.Is(err, ErrInvalid) {
			t.Errorf("%s: %v", name, err)
		}
	}
	if p.VerifyOpening(seed, tree.Hash{}, 0, nil) == nil {
		t.Error("an empty path opened the zero root")
	}
	path, _ := p.Narrow(seed, root, proof, 0)
	for _, opening := range []int{-1, 1, 4} {
		if p.VerifyOpening(seed, root, opening, path) == nil {
			t.Errorf("opening 0 passed as opening %d", opening)
		}
	}
	if _, err := p.Narrow(seed, root, proof, 4); err == nil {
		t.Error("narrowed to an opening that does not exist")
	}
}

func TestParamsBounds(t *testing.T) {
	for _, p := range []Params{
		{0, 1, 1}, {MaxLeaves + 1, 1, 1}, {1, 0, 1}, {1, MaxChainLength + 1, 1}, {1, 1, 0}, {1, 1, MaxOpenings + 1},
	} {
		if p.Check() == nil {
			t.Errorf("%+v was accepted", p)
		}
	}
}

func TestProveStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, _, err := (Params{MaxLeaves, 4096, 128}).Prove(ctx, seed); !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
}

// Every case hashes 64 bytes' worth of blocks per step, so MB/s compare directly.
func BenchmarkWork(b *testing.B) {
	p := Params{Leaves: 256, ChainLength: 4096, Openings: 128}
	stream := make([]byte, 256*4096*sha256.BlockSize)
	for name, run := range map[string]func(){
		"tree":            func() { _, _, _ = p.Prove(b.Context(), seed) },
		"portable-chain":  func() { chainPortable(seed, 256*4096) },
		"baseline-stream": func() { sha256.Sum256(stream) },
	} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(stream)))
			for b.Loop() {
				run()
			}
		})
	}
}
