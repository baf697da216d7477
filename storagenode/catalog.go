package storagenode

import (
	"fmt"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
	"github.com/storna/storna/proofs/tree"
	"github.com/storna/storna/storagenode/internal/chunks"
)

// The cache covers 8 TB of chunks. It leaves out scattered segments, which bounds it at 100 MB.
const (
	cachedSegments = 1 << 16
	cachedRanges   = 64
)

// maxScattered bounds the label ranges of a segmented deal, which take 24 bytes each while they are in use.
const maxScattered = 1 << 22

// A catalog says which labels a deal needs. For most deals the ledger lists
// them; a segmented deal's are in its segments, on the node's own disk.
type catalog struct {
	chunks chunks.Store
	cache  *lru.Cache[shelved, ledger.Labels]
}

type shelved struct {
	shelf tree.Hash
	label por.Label
}

func newCatalog(store chunks.Store) *catalog {
	cache, _ := lru.New[shelved, ledger.Labels](cachedSegments) // fails only for a size of 0
	return &catalog{store, cache}
}

// needs returns the labels that a deal, which may be nil, needs on one of its shelves.
func (c *catalog) needs(deal *ledger.Deal, shelf tree.Hash) (ledger.Labels, error) {
	if deal == nil {
		return nil, nil
	}
	return schemeOf(deal).needs(c, deal, shelf)
}

// listedBy returns the labels that the named segments list. index is their shelf.
func (c *catalog) listedBy(index tree.Hash, names ledger.Labels) (ledger.Labels, error) {
	var all ledger.Labels
	buffer := make([]byte, por.ChunkSize)
	for name := range names.All() {
		labels, err := c.readSegment(index, name, buffer)
		if err != nil {
			return nil, err
		}
		all = append(all, labels...)
		if len(all) > maxScattered {
			return nil, p2p.Full.Errorf(
				"the deal is split into over %d ranges of chunks; join them with `put --rewrite`", maxScattered)
		}
	}
	return all.Union(nil), nil
}

// readSegment returns the labels that one segment lists, from the cache or the disk.
func (c *catalog) readSegment(index tree.Hash, name por.Label, buffer []byte) (ledger.Labels, error) {
	if labels, ok := c.cache.Get(shelved{index, name}); ok {
		return labels, nil
	}
	signed, _, err := c.chunks.Read(index, name, buffer)
	if err != nil {
		return nil, fmt.Errorf("segment %s: %w", name, err)
	}
	labels := ledger.LabelsOf(segment.Signed(signed).Labels()...)
	if len(labels) <= cachedRanges {
		c.cache.Add(shelved{index, name}, labels)
	}
	return labels, nil
}

// forget drops what was read under labels that are about to be written anew. An owner can make two segments with one name.
func (c *catalog) forget(shelf tree.Hash, labels []por.Label) {
	for _, label := range labels {
		c.cache.Remove(shelved{shelf, label})
	}
}

// needed returns the labels that the deal in force needs on a shelf, as far as they can be read.
func (n *Node) needed(state *ledger.State, shelf tree.Hash) ledger.Labels {
	labels, _ := n.catalog.needs(dealsByShelf(state, n.id)[shelf], shelf) // proving reports a lost segment
	return labels
}
