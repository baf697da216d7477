//go:build linux

package storagenode

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
)

func TestWhatIsProvedWithoutItsHeaderAlsoComesBack(t *testing.T) {
	b, labels, data := newBench(t), sim.Extent("x", 1), bytes.Repeat([]byte("x"), 100)
	b.chain.Admit(b.update(labels))
	n, deal := b.swept(), b.chain.Deal("v", "a")
	b.want("the powers", b.upload(n, nil), nil)
	kept, rejected := labels.At([]uint64{0})[0], por.Label{Offset: 1}
	b.want("the chunk", b.shelve(n, b.access.Shelf, p2p.Chunk{Label: kept, Tag: must.Get(sim.TagKey().Tag(kept, data)), Data: data}), nil)
	file := must.Get(os.OpenFile(must.Get(filepath.Glob(filepath.Join(n.chunks.Dir, "*", "*")))[0], os.O_WRONLY, 0))
	defer file.Close()
	must.Get(file.WriteAt(make([]byte, 4096), 0))
	b.want("a wrong tag", b.shelve(n, b.access.Shelf, p2p.Chunk{Label: rejected, Tag: must.Get(sim.TagKey().Tag(kept, data)), Data: data}), p2p.Invalid)

	must.Get(n.prove(t.Context(), deal, b.chain.State.Seed()))
	got, err := n.download(t.Context(), p2p.DownloadRequest{Shelf: b.access.Shelf.ID(), Label: kept}, make([]byte, por.ChunkSize))
	if err != nil || !bytes.Equal(got, data) || len(n.Status().Damage) != 1 {
		t.Errorf("%v, with %+v", err, n.Status().Damage)
	}
	_, err = n.download(t.Context(), p2p.DownloadRequest{Shelf: b.access.Shelf.ID(), Label: rejected}, make([]byte, por.ChunkSize))
	b.want("the rejected chunk", err, p2p.NotFound)
}

func TestASegmentedAnswerReadsTheChallengedChunks(t *testing.T) {
	b, labels, key := newBench(t), sim.Extent("x", 7), segment.NewSecretKey([32]byte{})
	b.chain.Genesis.Challenged = 4
	b.chain = sim.New(b.chain.Genesis)
	b.access.Grant = ledger.NewGrant(b.chain.Genesis.ID(), sim.Key("owner"), sim.ID("client"))
	n, update := b.swept(), b.update(labels)
	b.want("the chunks", b.upload(n, labels), nil)
	deal := &ledger.Deal{Terms: update[0].Terms}
	deal.Terms.Scheme, deal.Terms.Key = ledger.SchemeSegmented, key.Public(sim.TagKey().Public())
	for part := range labels.Split(3) {
		s := segment.Table{}.Apply([]segment.Edit{{Add: part.Count()}}, part)[0]
		deal.Table = append(deal.Table, s)
		b.want("a segment", b.shelve(n, p2p.ShelvesOf(&deal.Terms)[1], p2p.Chunk{Label: s.Label(), Data: key.Sign(s.LabelsAt(part, 0))}), nil)
	}
	for i := range byte(4) {
		seed := [32]byte{i}
		statement := deal.Statement(n.genesis, seed, must.Get(n.prove(t.Context(), deal, seed)))
		b.want("the answer", ledger.VerifyProofs([]ledger.Statement{statement}, 1)[0], nil)
	}
}
