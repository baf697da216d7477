package storagenode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
	"github.com/storna/storna/storagenode/internal/chunks"
)

var batches = sync.Pool{New: func() any { return new(chunks.Batch) }}

// prove returns a deal's answer in the slot with this seed.
func (n *Node) prove(ctx context.Context, deal *ledger.Deal, seed tree.Hash) ([]byte, error) {
	shelves := p2p.ShelvesOf(&deal.Terms)
	powers, err := n.powers.get(shelves[0].Key)
	if err != nil {
		return nil, err
	}
	batch := batches.Get().(*chunks.Batch)
	defer batches.Put(batch)
	job := proofJob{statement: deal.Statement(n.genesis, seed, nil), shelves: shelves, powers: powers, batch: batch}
	proof, err := schemeOf(deal).prove(ctx, n, job)
	if err != nil {
		return nil, err
	}
	return deal.Terms.Scheme.Answer(proof), nil
}

// inMemory has the chunks that were read from one shelf.
type inMemory map[por.Label]chunks.Chunk

func (m inMemory) read(label por.Label) ([]byte, por.Tag, error) {
	chunk, ok := m[label]
	if !ok {
		return nil, por.Tag{}, fmt.Errorf("chunk %s was not read for this challenge", label)
	}
	return chunk.Data, chunk.Tag, nil
}

// gather reads the same labels from each shelf in one pass, and notes what is lost. It returns a map for each shelf.
func (n *Node) gather(
	ctx context.Context, batch *chunks.Batch, labels []por.Label, shelves ...p2p.Shelf,
) ([]inMemory, error) {
	var wants []chunks.Want
	got := make([]inMemory, len(shelves))
	for i, shelf := range shelves {
		id := shelf.ID()
		for _, label := range labels {
			wants = append(wants, chunks.Want{Shelf: id, Label: label, Inline: shelf.Kind == p2p.AuditTags})
		}
		got[i] = inMemory{}
	}
	// Two passes at once would send the disk's head back and forth between them.
	n.seeking.Lock()
	found := batch.Read(ctx, n.chunks, wants)
	n.seeking.Unlock()
	var failure error
	for i, chunk := range found {
		want := wants[i]
		if errors.Is(chunk.Err, chunks.ErrLost) {
			n.noteDamage(want.Shelf, ledger.LabelsOf(want.Label))
			chunk.Err = fmt.Errorf("chunk %s is missing or damaged", want.Label)
		}
		failure = cmp.Or(failure, chunk.Err)
		got[i/len(labels)][want.Label] = chunk
	}
	return got, failure
}
