package storagenode

import (
	"context"
	"errors"
	"math"
	"sync"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
	"github.com/storna/storna/storagenode/internal/chunks"
)

// maxUnsigned bounds the shelves that hold uploads but have no deal yet.
const maxUnsigned = 1024

// An intake is one upload. Nothing of it exists until every tag has been
// checked, so an owner cannot make the node fail its proofs.
type intake struct {
	ctx       context.Context
	node      *Node
	shelf     *shelf
	owner     p2p.Shelf
	writer    *chunks.Writer
	inspector inspector
	signed    func() ledger.Labels // what the deal in force needs on the shelf
	claimed   []por.Label
	staged    []por.Label
	spoiled   error // a chunk was staged that failed its inspection
}

// beginUpload returns an intake, which keeps its shelf from being swept until Commit.
func (n *Node) beginUpload(ctx context.Context, from ledger.Identity, access p2p.Access) (p2p.Intake, error) {
	if err := n.admit(ctx, from, access); err != nil {
		return nil, err
	}
	inspector, err := shelfKinds[access.Shelf.Kind].inspect(n.powers, access.Shelf.Key)
	if err != nil {
		return nil, err
	}
	id := access.Shelf.ID()
	n.makeWay(id)
	if n.crowdsOut(id) {
		return nil, p2p.Full.Errorf("the node has too many unfinished uploads")
	}
	s := n.useShelf(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	// Read after this upload's files exist, a new shelf's holds would look lost.
	if _, err := n.readHolds(s, n.state()); err != nil {
		s.use.RUnlock()
		return nil, n.wrote(err)
	}
	s.volume = access.Shelf.Volume
	return &intake{
		ctx:       ctx,
		node:      n,
		shelf:     s,
		owner:     access.Shelf,
		writer:    n.chunks.NewWriter(id),
		inspector: inspector,
		signed:    sync.OnceValue(func() ledger.Labels { return n.needed(n.state(), id) }),
	}, nil
}

// crowdsOut reports whether a shelf would be one too many. Expired ones do not count.
func (n *Node) crowdsOut(id tree.Hash) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.shelves[id] != nil {
		return false
	}
	expired, _ := n.spareShelves()
	return len(n.shelves)-len(expired) >= n.config.MaxDeals+maxUnsigned
}

// Add stages one chunk.
func (in *intake) Add(chunk p2p.Chunk) error {
	n := in.node
	n.yield(in.ctx)
	if err := in.claim(chunk.Label); err != nil {
		return err
	}
	cost := in.writer.Cost(chunk.Label, len(chunk.Data))
	if err := n.reserve(in.shelf, cost); err != nil {
		if !in.signed().Contains(chunk.Label) {
			return err
		}
		// Even a full node takes what it has signed for already.
		n.charge(in.shelf, cost)
	}
	staged, err := in.writer.Stage(chunk.Label, chunk.Tag, chunk.Data)
	if !staged {
		n.refund(in.shelf, cost)
	}
	switch {
	case errors.Is(err, chunks.ErrRelabel):
		return p2p.Invalid.Errorf("chunk %s: %w", chunk.Label, err)
	case err != nil:
		return n.wrote(err)
	case !staged:
		return nil
	}
	in.staged = append(in.staged, chunk.Label)
	if err := in.inspector.add(chunk); err != nil {
		in.spoiled = err
		return p2p.Invalid.Errorf("chunk %s: %w", chunk.Label, err)
	}
	return nil
}

// claim keeps two uploads from interleaving the data and the header of one chunk.
func (in *intake) claim(label por.Label) error {
	if label.Offset == math.MaxUint32 {
		return p2p.Invalid.Errorf("chunk %s lies past the end of any extent", label)
	}
	in.shelf.mu.Lock()
	defer in.shelf.mu.Unlock()
	if in.shelf.writing[label] {
		return p2p.Conflict.Errorf("chunk %s is being uploaded already", label)
	}
	in.shelf.writing[label] = true
	in.claimed = append(in.claimed, label)
	return nil
}

// Commit checks the staged chunks, holds them, and makes them durable. It ends the upload.
func (in *intake) Commit() error {
	defer in.release()
	n, s := in.node, in.shelf
	n.yield(in.ctx)
	if in.spoiled == nil {
		in.spoiled = in.inspector.finish()
	}
	if in.spoiled != nil {
		return p2p.Invalid.Errorf("%w", in.spoiled)
	}
	if len(in.claimed) == 0 {
		return nil
	}
	state := n.state()
	pending := ledger.LabelsOf(in.claimed...).Minus(n.needed(state, s.id))
	if err := n.hold(s, in.owner, pending, state.Size()+n.holdSlots()); err != nil {
		return err
	}
	n.catalog.forget(s.id, in.staged)
	if err := n.wrote(in.writer.Commit()); err != nil {
		return err
	}
	n.clearDamage(s.id, ledger.LabelsOf(in.staged...))
	return nil
}

func (in *intake) release() {
	s := in.shelf
	in.writer.Close()
	s.mu.Lock()
	for _, label := range in.claimed {
		delete(s.writing, label)
	}
	s.swept = false // for whatever was staged and not committed
	s.mu.Unlock()
	s.use.RUnlock()
}
