package trie

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/seeded"
	"github.com/storna/storna/proofs/tree"
)

type nodes map[tree.Hash]Node

func (n nodes) put(node Node) { n[node.Hash()] = node }

func (n nodes) load(hash tree.Hash) (Node, error) { return n[hash], nil }

func build(values map[tree.Hash]tree.Hash) (m *Map[tree.Hash], stored nodes) {
	for key, value := range values {
		m = m.With(key, value, value)
	}
	stored = nodes{}
	m.Since(nil, stored.put)
	return m, stored
}

func TestATrieBehavesAsAMap(t *testing.T) {
	// Few keys, which share long prefixes, so that some repeat and some part only at the last bit.
	keys := rapid.Custom(func(t *rapid.T) tree.Hash {
		return tree.Hash{0: rapid.ByteRange(0, 7).Draw(t, "first") << 5, 31: rapid.ByteRange(0, 1).Draw(t, "last")}
	})
	seeded.Check(t, 20, func(t *rapid.T) {
		var m *Map[tree.Hash]
		model, stored := map[tree.Hash]tree.Hash{}, nodes{}
		for i, key := range rapid.SliceOfN(keys, 0, 10).Draw(t, "keys") {
			model[key] = tree.Hash{1, byte(i)}
			next := m.With(key, model[key], model[key])
			next.Since(m, stored.put)
			m = next
		}
		if again, _ := build(model); again.Root() != m.Root() {
			t.Fatal("the root depends on the order of insertion")
		}
		for _, key := range append(slices.Collect(maps.Keys(model)), keys.Draw(t, "other")) {
			path, value := must.Get(Prove(m.Root(), key, stored.load)), model[key]
			if m.Get(key) != value || !path.Shows(m.Root(), key, value) {
				t.Fatalf("key %s lost its value", key)
			}
			if path.Shows(m.Root(), key, tree.Hash{2}) || value != (tree.Hash{}) && path.Shows(m.Root(), key, tree.Hash{}) {
				t.Fatalf("key %s has two values", key)
			}
		}
	})
}

var small = map[tree.Hash]tree.Hash{{0x00}: {1}, {0x20}: {2}, {0x80}: {3}}

func TestFalsePaths(t *testing.T) {
	m, stored := build(small)
	key, neighbour, none := tree.Hash{0x80}, tree.Hash{0x81}, tree.Hash{}
	siblings := must.Get(Prove(m.Root(), key, stored.load)).Siblings
	for name, test := range map[string]struct {
		path       Path
		key, value tree.Hash
	}{
		"its own leaf as another's":     {Path{Siblings: siblings, Other: []tree.Hash{key, {3}}}, key, none},
		"a value, by another's leaf":    {Path{Siblings: siblings, Other: []tree.Hash{key, {3}}}, neighbour, tree.Hash{3}},
		"a value, with a leaf besides":  {Path{Siblings: siblings, Other: []tree.Hash{key, {3}}}, key, tree.Hash{3}},
		"half a leaf":                   {Path{Siblings: siblings, Other: []tree.Hash{key}}, neighbour, none},
		"a leaf and a half":             {Path{Siblings: siblings, Other: []tree.Hash{key, {3}, {3}}}, neighbour, none},
		"a leaf from the other side":    {Path{Siblings: siblings, Other: []tree.Hash{key, {3}}}, tree.Hash{0x20}, none},
		"a branch passed off as a leaf": {Path{Other: []tree.Hash{m.node.half(0), m.node.half(1)}}, key, none},
		"deeper than a key is long":     {Path{Siblings: make([]tree.Hash, maxDepth+1)}, key, none},
	} {
		if test.path.Shows(m.Root(), test.key, test.value) {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestDamagedNodesGiveNoPath(t *testing.T) {
	m, _ := build(small)
	unreadable := errors.New("unreadable")
	if _, err := Prove(m.Root(), tree.Hash{}, func(tree.Hash) (Node, error) { return Node{}, unreadable }); !errors.Is(err, unreadable) {
		t.Errorf("an unreadable node: %v", err)
	}
	if _, err := Prove(m.Root(), tree.Hash{}, nodes{}.load); err == nil {
		t.Error("a node with another hash was used")
	}
	endless, root := nodes{}, tree.Hash{}
	for range maxDepth + 1 {
		node := newNode(branchKind, root, tree.Hash{})
		endless.put(node)
		root = node.Hash()
	}
	if _, err := Prove(root, tree.Hash{}, endless.load); err == nil {
		t.Error("a branch below the key's last bit was followed")
	}
}

// A store writes what Since visits in every slot, so that must not grow with the trie.
func TestSinceSkipsWhatIsShared(t *testing.T) {
	m, _ := build(small)
	fresh := nodes{}
	m.With(tree.Hash{0x80}, tree.Hash{4}, tree.Hash{}).Since(m, fresh.put)
	if len(fresh) != 2 {
		t.Errorf("visited %d nodes, want the root and one leaf", len(fresh))
	}
}

func FuzzPath(f *testing.F) {
	m, stored := build(small)
	for _, first := range []byte{0x00, 0x40, 0x80, 0x81} {
		f.Add(codec.Encode(must.Get(Prove(m.Root(), tree.Hash{first}, stored.load))), first, small[tree.Hash{first}][0])
	}
	f.Fuzz(func(t *testing.T, data []byte, first, valued byte) {
		key, value := tree.Hash{first}, tree.Hash{valued}
		path, err := codec.Decode[Path](data)
		if err != nil || !path.Shows(m.Root(), key, value) {
			return
		}
		if value != small[key] || !slices.Equal(data, codec.Encode(must.Get(Prove(m.Root(), key, stored.load)))) {
			t.Fatal("a false value, or a second path to the true one")
		}
	})
}
