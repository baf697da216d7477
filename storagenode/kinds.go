package storagenode

import (
	"errors"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
)

func hasPowers(shelf p2p.Shelf) bool { return shelf.Kind != p2p.Segments }

func checkPowers(shelf p2p.Shelf, powers *por.Powers) error {
	switch shelf.Kind {
	case p2p.DelegatedChunks:
		return dpos.CheckChunkPowers(shelf.Key, powers)
	case p2p.AuditTags:
		return dpos.CheckAuditPowers(shelf.Key, powers)
	}
	key, err := por.ParsePublicKey(shelf.Key)
	if err != nil {
		return err
	}
	return powers.Check(key)
}

// An inspection checks one upload as far as its shelf's kind allows.
type inspection struct {
	add    func(p2p.Chunk) error
	finish func() error // nil if add has the last word
}

func (n *Node) inspect(shelf p2p.Shelf) (inspection, error) {
	if !hasPowers(shelf) {
		return inspection{add: func(c p2p.Chunk) error { return segment.Signed(c.Data).Check(shelf.Key, c.Label) }}, nil
	}
	var key por.PublicKey
	if shelf.Kind == p2p.PublicChunks {
		var err error
		if key, err = por.ParsePublicKey(shelf.Key); err != nil {
			return inspection{}, ledger.RuleKey.Errorf("%w", err)
		}
	}
	powers, err := n.powers.get(shelf.Key)
	if err != nil {
		return inspection{}, p2p.Conflict.Errorf("%w", err)
	}
	if shelf.Kind != p2p.PublicChunks {
		// Checking a delegated tag takes a secret.
		return inspection{add: func(c p2p.Chunk) error {
			if shelf.Kind == p2p.AuditTags && len(c.Data) != dpos.SpareSize {
				return errors.New("it is not an audit tag")
			}
			return nil
		}}, nil
	}
	var tags por.TagBatch
	return inspection{func(c p2p.Chunk) error { return tags.Add(c.Label, c.Data, c.Tag) }, func() error { return tags.Check(key, powers) }}, nil
}
