package storagenode

import (
	"context"
	"errors"
	"fmt"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
	"github.com/storna/storna/proofs/tree"
	"github.com/storna/storna/storagenode/internal/chunks"
)

// prove returns a deal's answer in the slot with this seed.
func (n *Node) prove(ctx context.Context, deal *ledger.Deal, seed tree.Hash) (proof []byte, err error) {
	shelves, statement := p2p.ShelvesOf(&deal.Terms), deal.Statement(n.genesis, seed, nil)
	powers, err := n.powers.get(shelves[0].Key)
	if err != nil {
		return nil, err
	}
	read := n.reader(ctx, shelves[0])
	switch deal.Terms.Scheme {
	case ledger.SchemeDelegated:
		var auditPowers *por.Powers
		if auditPowers, err = n.powers.get(shelves[1].Key); err != nil {
			return nil, err
		}
		readAudit := n.reader(ctx, shelves[1])
		proof, err = dpos.Prove(powers, auditPowers, statement.Delegated().Challenge, func(label por.Label) (chunk []byte, tag, audit por.Tag, err error) {
			if _, audit, err = readAudit(label); err == nil {
				chunk, tag, err = read(label)
			}
			return chunk, tag, audit, err
		})
	case ledger.SchemeSegmented:
		readIndex := n.reader(ctx, shelves[1])
		proof, err = segment.Prove(powers, statement.Segmented().Challenge, func(s segment.Segment) (segment.Signed, error) {
			signed, _, err := readIndex(s.Label())
			return signed, err
		}, read)
	default:
		proof, err = por.Prove(powers, statement.Expand(), read)
	}
	return deal.Terms.Scheme.Answer(proof), err
}

// reader reads what a deal needs from a shelf, and notes what is lost.
func (n *Node) reader(ctx context.Context, shelf p2p.Shelf) por.ReadFunc {
	id, buffer := shelf.ID(), make([]byte, por.ChunkSize)
	return func(label por.Label) ([]byte, por.Tag, error) {
		if ctx.Err() != nil {
			return nil, por.Tag{}, ctx.Err()
		}
		data, tag, err := n.chunks.Read(id, label, buffer)
		if errors.Is(err, chunks.ErrLost) {
			n.noteDamage(id, ledger.LabelsOf(label))
			err = fmt.Errorf("chunk %s is missing or damaged", label)
		}
		return data, tag, err
	}
}
