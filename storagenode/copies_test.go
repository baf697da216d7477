package storagenode

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
)

var tooLongForAHeader = bytes.Repeat([]byte("x"), 100)

func taggedChunk(label por.Label) p2p.Chunk {
	return p2p.Chunk{Label: label, Tag: must.Get(sim.TagKey().Tag(label, tooLongForAHeader)), Data: tooLongForAHeader}
}

func zeroBlock(n *Node, shelf p2p.Shelf, at int64) {
	file := must.Get(os.OpenFile(must.Get(filepath.Glob(filepath.Join(n.chunks.Dir, shelf.ID().String(), "*")))[0], os.O_WRONLY, 0))
	defer file.Close()
	must.Get(file.WriteAt(make([]byte, 4096), at))
}

func proves(t *testing.T, b *bench, n *Node) bool {
	deal, seed := b.chain.Deal("v", "a"), b.chain.State.Seed()
	proof, err := n.prove(t.Context(), deal, seed)
	return err == nil && ledger.VerifyProofs([]ledger.Statement{deal.Statement(n.genesis, seed, proof)}, 1)[0] == nil
}

func TestAFalseTagDoesNotOutliveItsUpload(t *testing.T) {
	b, labels := newBench(t), sim.Extent("x", 1)
	b.chain.Admit(b.update(labels))
	n, good := b.swept(), taggedChunk(labels.At([]uint64{0})[0])
	b.want("the powers", b.upload(n, nil), nil)
	b.want("the chunk", b.shelve(n, b.access.Shelf, good), nil)
	zeroBlock(n, b.access.Shelf, 32<<10)
	bad := good
	bad.Tag = taggedChunk(por.Label{}).Tag
	b.want("a false tag", b.shelve(n, b.access.Shelf, bad), p2p.Invalid)
	if b.want("the repair", b.shelve(n, b.access.Shelf, good), nil); !proves(t, b, n) {
		t.Error("the repaired chunk cannot be proved")
	}
}

func TestASegmentedDealThatIsProvedIsServed(t *testing.T) {
	b, labels, key := newBench(t), sim.Extent("x", 2), segment.NewSecretKey([32]byte{})
	n, update, table := b.swept(), b.update(labels), segment.Table{}.Apply([]segment.Edit{{Add: 2}}, labels)
	terms := &update[0].Terms
	terms.Scheme, terms.Key, terms.Labels = ledger.SchemeSegmented, key.Public(sim.TagKey().Public()), ledger.WholeTable(table)
	terms.Anchor.Index = ledger.Index{Table: table}.Digest()
	b.chain.Sign(update)
	index, all := p2p.ShelvesOf(terms)[1], slices.Collect(labels.All())
	b.want("the powers", b.upload(n, nil), nil)
	for _, label := range all {
		b.want("a chunk", b.shelve(n, b.access.Shelf, taggedChunk(label)), nil)
	}
	b.want("the segment", b.shelve(n, index, p2p.Chunk{Label: table[0].Label(), Data: key.Sign(all)}), nil)
	b.chain.Admit(update)
	zeroBlock(n, index, 0)
	zeroBlock(n, b.access.Shelf, 0)
	n = b.swept()
	if _, err := n.download(t.Context(), p2p.DownloadRequest{Shelf: b.access.Shelf.ID(), Label: all[0]}, make([]byte, por.ChunkSize)); (err == nil) != proves(t, b, n) {
		t.Errorf("the proof and the download disagree: %v", err)
	}
}
