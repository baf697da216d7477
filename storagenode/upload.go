package storagenode

import (
	"context"
	"errors"
	"math"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/storagenode/internal/chunks"
)

// maxUnsigned bounds the shelves that hold uploads but have no deal yet.
const maxUnsigned = 1024

// An intake is one upload. Nothing of it exists until every tag has been
// checked, so an owner cannot make the node fail its proofs.
type intake struct {
	ctx     context.Context
	node    *Node
	shelf   *shelf
	owner   p2p.Shelf
	key     por.PublicKey
	powers  *por.Powers
	writer  *chunks.Writer
	tags    por.TagBatch
	claimed []por.Label
	staged  []por.Label
	spoiled bool // a chunk was staged whose tag is not in the batch
}

func (n *Node) beginUpload(ctx context.Context, from ledger.Identity, access p2p.Access) (p2p.Intake, error) {
	if err := n.admit(ctx, from, access); err != nil {
		return nil, err
	}
	key, err := por.ParsePublicKey(access.Shelf.Key)
	if err != nil {
		return nil, ledger.RuleKey.Errorf("%w", err)
	}
	powers, err := n.powers.get(access.Shelf.Key)
	if err != nil {
		return nil, p2p.Conflict.Errorf("%w", err)
	}
	id := access.Shelf.ID()
	n.mu.Lock()
	crowded := n.shelves[id] == nil && len(n.shelves) >= n.config.MaxDeals+maxUnsigned
	n.mu.Unlock()
	if crowded {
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
	return &intake{ctx: ctx, node: n, shelf: s, owner: access.Shelf, key: key, powers: powers, writer: n.chunks.NewWriter(id)}, nil
}

func (in *intake) Add(chunk p2p.Chunk) error {
	n := in.node
	n.yield(in.ctx)
	if err := in.claim(chunk.Label); err != nil {
		return err
	}
	cost := chunks.Cost(len(chunk.Data))
	if err := n.reserve(in.shelf, cost); err != nil && !in.repairs(chunk.Label) {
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
	if err := in.tags.Add(chunk.Label, chunk.Data, chunk.Tag); err != nil {
		in.spoiled = true
		return p2p.Invalid.Errorf("chunk %s: %w", chunk.Label, err)
	}
	return nil
}

// repairs reports whether a chunk is one that the node has signed for already, and so has room for.
func (in *intake) repairs(label por.Label) bool {
	deal := dealsByShelf(in.node.config.Replica.Position().State, in.node.id)[in.shelf.id]
	return deal != nil && deal.Labels.Contains(label)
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
	if in.spoiled || in.tags.Check(in.key, in.powers) != nil {
		return p2p.Invalid.Errorf("%w", por.ErrTag)
	}
	if len(in.claimed) == 0 {
		return nil
	}
	state := n.config.Replica.Position().State
	pending := ledger.LabelsOf(in.claimed...)
	if deal := dealsByShelf(state, n.id)[s.id]; deal != nil {
		pending = pending.Minus(deal.Labels)
	}
	if err := n.hold(s, in.owner, pending, state.Size()+n.holdSlots()); err != nil {
		return err
	}
	if err := n.wrote(in.writer.Commit()); err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	s.damaged = s.damaged.Minus(ledger.LabelsOf(in.staged...))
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
