package storagenode

import (
	"context"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// Damage is the chunks of one deal that are known to be missing or damaged.
type Damage struct {
	Deal   ledger.DealID `json:"deal"`
	Chunks uint64        `json:"chunks"`
	First  string        `json:"first_chunk"`
}

func (n *Node) damaged(id tree.Hash) ledger.Labels {
	n.mu.Lock()
	defer n.mu.Unlock()
	if s := n.shelves[id]; s != nil {
		return s.damaged
	}
	return nil
}

// damageOf reports those of each shelf's lost labels that the deal needs.
func (c *catalog) damageOf(deal *ledger.Deal, lostOn func(shelf tree.Hash) ledger.Labels) (Damage, bool) {
	var live ledger.Labels
	for _, shelf := range p2p.ShelvesOf(&deal.Terms) {
		lost := lostOn(shelf.ID())
		if len(lost) == 0 {
			continue
		}
		needed, _ := c.needs(deal, shelf.ID()) // a lost segment shows on its own shelf
		live = live.Union(lost.Intersect(needed))
	}
	if len(live) == 0 {
		return Damage{}, false
	}
	return Damage{Deal: deal.ID, Chunks: live.Count(), First: firstLabel(live).String()}, true
}

func firstLabel(labels ledger.Labels) por.Label { return labels.At([]uint64{0})[0] }

// noteDamage remembers lost chunks until they are uploaded again, or read whole after all.
func (n *Node) noteDamage(id tree.Hash, lost ledger.Labels) {
	s := n.shelf(id)
	n.mu.Lock()
	defer n.mu.Unlock()
	fresh := lost.Minus(s.damaged)
	if len(fresh) == 0 || len(s.damaged) >= p2p.MaxDamageRanges {
		return
	}
	if len(s.damaged) == 0 {
		n.config.Log.Error("a chunk is missing or damaged; its owner's repair will restore it",
			"shelf", id, "chunk", firstLabel(fresh))
	}
	s.damaged = s.damaged.Union(fresh)
}

func (n *Node) clearDamage(id tree.Hash, labels ledger.Labels) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if s := n.shelves[id]; s != nil {
		s.damaged = s.damaged.Minus(labels)
	}
}

// reportDamage tells an owner or a keeper which of a deal's chunks the node knows to be lost.
func (n *Node) reportDamage(ctx context.Context, from ledger.Identity, access p2p.Access) (p2p.DamageReport, error) {
	if err := n.admit(ctx, from, access); err != nil {
		return p2p.DamageReport{}, err
	}
	id := access.Shelf.ID()
	known := n.damaged(id)
	if len(known) == 0 {
		return p2p.DamageReport{}, nil
	}
	labels := known.Intersect(n.needed(n.state(), id))
	return p2p.DamageReport{
		Labels: labels[:min(len(labels), p2p.MaxDamageRanges)],
		More:   max(len(known), len(labels)) >= p2p.MaxDamageRanges,
	}, nil
}
