package storagenode

import (
	"errors"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
)

func (b *bench) shelve(n *Node, shelf p2p.Shelf, chunk p2p.Chunk) error {
	in, err := n.beginUpload(b.t.Context(), sim.ID("client"), p2p.Access{Grant: b.access.Grant, Shelf: shelf})
	if err != nil {
		return err
	}
	return errors.Join(in.Add(chunk), in.Commit())
}

func (b *bench) want(what string, err, want error) {
	b.t.Helper()
	if !errors.Is(err, want) {
		b.t.Fatalf("%s: %v, not %v", what, err, want)
	}
}

func TestANodeSignsOnlyASegmentedDealThatItCanProve(t *testing.T) {
	b, labels, key := newBench(t), sim.Extent("x", 2), segment.NewSecretKey([32]byte{})
	n, update, table := b.swept(), b.update(labels), segment.Table{}.Apply([]segment.Edit{{Add: 2}}, labels)
	terms := &update[0].Terms
	terms.Scheme, terms.Key, terms.Labels = ledger.SchemeSegmented, key.Public(sim.TagKey().Public()), ledger.WholeTable(table)
	terms.Anchor.Index = ledger.Index{Table: table}.Digest()
	b.chain.Sign(update)
	index := p2p.ShelvesOf(terms)[1]
	signedBy := func(key segment.SecretKey) p2p.Chunk {
		return p2p.Chunk{Label: table[0].Label(), Data: key.Sign(slices.Collect(labels.All()))}
	}
	b.want("one chunk", b.upload(n, sim.Extent("x", 1)), nil)
	b.want("bad signatures", b.shelve(n, index, signedBy(segment.NewSecretKey([32]byte{1}))), p2p.Invalid)
	b.want("no segment", b.sign(n, update), p2p.NotFound)
	b.want("the segment", b.shelve(n, index, signedBy(key)), nil)
	b.want("a chunk short", b.sign(n, update), p2p.NotFound)
	b.want("everything", errors.Join(b.upload(n, labels), b.sign(n, update)), nil)
	index.Kind++
	b.want("an unknown kind", b.shelve(n, index, signedBy(key)), p2p.Invalid)
}

func TestANodeSignsOnlyADelegatedDealThatItCanAnswer(t *testing.T) {
	b, labels, tagger := newBench(t), sim.Extent("x", 1), dpos.Owner{}.NewTagger([16]byte{})
	n, update, label := b.swept(), b.update(labels), labels.At([]uint64{0})[0]
	update[0].Terms.Scheme, update[0].Terms.Key = ledger.SchemeDelegated, tagger.Key()
	b.chain.Sign(update)
	shelves, powers := p2p.ShelvesOf(&update[0].Terms), []*por.Powers{tagger.ChunkPowers(), tagger.AuditPowers()}
	tag, audit, _ := tagger.Tag(label, []byte("x"))
	for i, shelf := range shelves {
		for _, which := range []int{1 - i, i} {
			_, err := n.prepare(t.Context(), sim.ID("client"), p2p.PrepareRequest{Access: p2p.Access{Grant: b.access.Grant, Shelf: shelf}, Powers: powers[which].Bytes()})
			if errors.Is(err, por.ErrPowers) != (which != i) {
				t.Fatalf("powers %d for shelf %d: %v", which, i, err)
			}
		}
	}
	b.want("the chunk", b.shelve(n, shelves[0], p2p.Chunk{Label: label, Tag: tag, Data: []byte("x")}), nil)
	b.want("a long audit tag", b.shelve(n, shelves[1], p2p.Chunk{Label: label, Data: make([]byte, 33)}), p2p.Invalid)
	b.want("no audit tag", b.sign(n, update), p2p.NotFound)
	b.want("everything", errors.Join(b.shelve(n, shelves[1], p2p.Chunk{Label: label, Tag: audit.Tag, Data: audit.Spare[:]}), b.sign(n, update)), nil)

	request := p2p.TagsRequest{Access: p2p.Access{Grant: b.access.Grant, Shelf: shelves[1]}, Labels: labels}
	if tags := must.Get(n.tags(t.Context(), sim.ID("client"), request)); !slices.Equal(tags, []dpos.AuditTag{audit}) {
		t.Error(tags)
	}
	_, err := n.tags(t.Context(), sim.ID("stranger"), request)
	b.want("a stranger", err, p2p.Denied)
	for count, want := range map[uint32]error{2: p2p.NotFound, p2p.MaxTags + 1: p2p.Invalid} {
		request.Labels = sim.Extent("x", count)
		_, err = n.tags(t.Context(), sim.ID("client"), request)
		b.want("more tags", err, want)
	}
}

func TestARenewalDoesNotFreeAnUploadToANewShelf(t *testing.T) {
	b, labels, key := newBench(t), sim.Extent("x", 1), segment.NewSecretKey([32]byte{})
	b.want("the chunk", b.upload(b.swept(), labels), nil)
	b.chain.Admit(b.update(labels))
	index := p2p.Shelf{Volume: sim.Volume("v"), Kind: p2p.Segments, Key: key.Public(sim.TagKey().Public())}
	name := segment.Table{}.Apply([]segment.Edit{{Add: 1}}, labels)[0].Label()
	b.want("the segment", b.shelve(b.swept(), index, p2p.Chunk{Label: name, Data: key.Sign(slices.Collect(labels.All()))}), nil)
	for _, c := range []struct {
		labels  ledger.Labels
		missing int
	}{{labels, 0}, {nil, 1}} { // a renewal, and then the deal's end
		b.chain.Admit(b.update(c.labels))
		if missing := must.Get(b.swept().chunks.Missing(index.ID(), ledger.LabelsOf(name), false)); len(missing) != c.missing {
			t.Errorf("with the labels %v, %v is missing", c.labels, missing)
		}
	}
}
