// Package trie is a Merkle map from hashes to hashes. A path shows a key's value, or that it has none.
//
// It is a binary trie on the key's bits, in which a subtree with one key is that key's leaf.
package trie

import (
	"errors"
	"slices"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/tree"
)

const (
	leafKind, branchKind = 0, 1
	hashSize             = len(tree.Hash{})
	maxDepth             = 8 * hashSize
)

// A Node is a kind and two hashes: a leaf's key and value, or a branch's children.
type Node [1 + 2*hashSize]byte

func newNode(kind byte, first, second tree.Hash) Node {
	return Node(slices.Concat([]byte{kind}, first[:], second[:]))
}

func (n *Node) half(i int) tree.Hash { return tree.Hash(n[1+i*hashSize:]) }

// Hash names the node. An empty subtree's hash is zero.
func (n Node) Hash() tree.Hash { return digest.Sum("trie", n[:]) }

func bit(key tree.Hash, depth int) int { return int(key[depth/8] >> (7 - depth%8) & 1) }

// A Map is immutable, and the nil one is empty. Each value has an item kept beside it.
type Map[Item any] struct {
	node     Node
	hash     tree.Hash
	children [2]*Map[Item]
	item     Item
}

// Root returns the hash that commits to every key and value.
func (m *Map[Item]) Root() tree.Hash {
	if m == nil {
		return tree.Hash{}
	}
	return m.hash
}

// Get returns a key's item, or the zero one.
func (m *Map[Item]) Get(key tree.Hash) (item Item) {
	for depth := 0; m != nil && m.node[0] == branchKind; depth++ {
		m = m.children[bit(key, depth)]
	}
	if m != nil && m.node.half(0) == key {
		item = m.item
	}
	return item
}

// With returns the map in which key has this value, which is not zero.
func (m *Map[Item]) With(key, value tree.Hash, item Item) *Map[Item] {
	leaf := newNode(leafKind, key, value)
	return m.insert(0, key, &Map[Item]{node: leaf, hash: leaf.Hash(), item: item})
}

func (m *Map[Item]) insert(depth int, key tree.Hash, leaf *Map[Item]) *Map[Item] {
	if m == nil || m.node[0] == leafKind && m.node.half(0) == key {
		return leaf
	}
	children, side := m.children, bit(key, depth)
	if m.node[0] == leafKind {
		children[bit(m.node.half(0), depth)] = m
	}
	children[side] = children[side].insert(depth+1, key, leaf)
	branch := newNode(branchKind, children[0].Root(), children[1].Root())
	return &Map[Item]{node: branch, hash: branch.Hash(), children: children}
}

// Since visits every node that an earlier map may lack.
func (m *Map[Item]) Since(earlier *Map[Item], visit func(Node)) {
	if m == nil || m.hash == earlier.Root() {
		return
	}
	visit(m.node)
	var before [2]*Map[Item]
	if earlier != nil {
		before = earlier.children
	}
	for side, child := range m.children {
		child.Since(before[side], visit)
	}
}

// A Path leads from a root to where a key is, or would be.
type Path struct {
	_        struct{}    `cbor:",toarray"`
	Siblings []tree.Hash // from the root down
	Other    []tree.Hash // the key and value of the leaf there, if it is another key's
}

// Prove returns a key's path, from the stored nodes of the map with that root.
func Prove(root, key tree.Hash, load func(tree.Hash) (Node, error)) (path Path, err error) {
	for depth := 0; root != (tree.Hash{}); depth++ {
		node, err := load(root)
		switch {
		case err != nil:
			return path, err
		case node.Hash() != root, node[0] == branchKind && depth == maxDepth:
			return path, errors.New("a stored node of a trie is wrong")
		case node[0] == branchKind:
			side := bit(key, depth)
			root, path.Siblings = node.half(side), append(path.Siblings, node.half(1-side))
		case node.half(0) == key:
			return path, nil
		default:
			path.Other = []tree.Hash{node.half(0), node.half(1)}
			return path, nil
		}
	}
	return path, nil
}

// Shows reports whether key has value under root. The zero value stands for none.
func (p Path) Shows(root, key, value tree.Hash) bool {
	var hash tree.Hash
	switch absent := value == (tree.Hash{}); {
	case len(p.Siblings) > maxDepth:
		return false
	case absent && len(p.Other) == 2 && p.Other[0] != key:
		hash = newNode(leafKind, p.Other[0], p.Other[1]).Hash()
	case len(p.Other) > 0:
		return false
	case !absent:
		hash = newNode(leafKind, key, value).Hash()
	}
	for depth, sibling := range slices.Backward(p.Siblings) {
		children := [2]tree.Hash{sibling, sibling}
		children[bit(key, depth)] = hash
		hash = newNode(branchKind, children[0], children[1]).Hash()
	}
	return hash == root
}
