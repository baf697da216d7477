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
	ctx        context.Context
	node       *Node
	shelf      *shelf
	owner      p2p.Shelf
	writer     *chunks.Writer
	inspection inspection
	signed     func() ledger.Labels // what the deal in force needs on the shelf
	claimed    []por.Label
	staged     []por.Label
	spoiled    error // a chunk was staged that failed its inspection
}

func (n *Node) beginUpload(ctx context.Context, from ledger.Identity, access p2p.Access) (p2p.Intake, error) {
	if err := n.admit(ctx, from, access); err != nil {
		return nil, err
	}
	inspection, err := n.inspect(access.Shelf)
	if err != nil {
		return nil, err
	}
	id := access.Shelf.ID()
	n.makeWay(id)
	if n.crowdsOut(id) {
		return nil, p2p.Full.Errorf("the node has too many unfinished uploads")
	}
	// Read after this upload's files exist, a new shelf's holds would look lost.
	s := n.useShelf(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, err := n.readHolds(s, n.config.Replica.Position().State); err != nil {
		s.use.RUnlock()
		return nil, n.wrote(err)
	}
	s.volume = access.Shelf.Volume
	signed := sync.OnceValue(func() ledger.Labels { return n.needed(n.config.Replica.Position().State, id) })
	return &intake{ctx: ctx, node: n, shelf: s, owner: access.Shelf, inspection: inspection, signed: signed, writer: n.chunks.NewWriter(id)}, nil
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

func (in *intake) Add(chunk p2p.Chunk) error {
	n := in.node
	n.yield(in.ctx)
	if err := in.claim(chunk.Label); err != nil {
		return err
	}
	cost := in.writer.Cost(chunk.Label, len(chunk.Data))
	// The node has room for what it has signed for already.
	if err := n.reserve(in.shelf, cost); err != nil && !in.signed().Contains(chunk.Label) {
		return err
	} else if err != nil {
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
	if err := in.inspection.add(chunk); err != nil {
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
	in.shelf.writing[label], in.claimed = true, append(in.claimed, label)
	return nil
}

func (in *intake) Commit() error {
	defer in.release()
	n, s := in.node, in.shelf
	n.yield(in.ctx)
	if in.spoiled == nil && in.inspection.finish != nil {
		in.spoiled = in.inspection.finish()
	}
	if in.spoiled != nil {
		return p2p.Invalid.Errorf("%w", in.spoiled)
	}
	if len(in.claimed) == 0 {
		return nil
	}
	state := n.config.Replica.Position().State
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
