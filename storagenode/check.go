package storagenode

import (
	"context"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// A CheckResult is what reading all of a node's chunks found.
type CheckResult struct {
	Deals  int      `json:"deals"`
	Chunks uint64   `json:"chunks"`
	Damage []Damage `json:"damage"`
	// NoPowers lists the deals whose key's powers are lost. They cannot be proved.
	NoPowers []ledger.DealID `json:"no_powers"`
}

// Check reads every chunk that a node's deals in force need. The node may be running.
func Check(ctx context.Context, dirs Dirs, node ledger.Identity, ledgerStore *archive.Store) (CheckResult, error) {
	catalog := newCatalog(dirs.store(node, durable.Disk{}))
	powers := newPowersStore(dirs.powers(), durable.Disk{})
	result := CheckResult{Damage: []Damage{}, NoPowers: []ledger.DealID{}}
	if err := catalog.chunks.CheckLayout(); err != nil {
		return result, fault.Input(err)
	}
	for _, deal := range dealsOf(ledgerStore.View().State, node) {
		lost, err := catalog.scrub(ctx, deal)
		if err != nil {
			return result, err
		}
		result.Deals++
		result.Chunks += deal.Chunks()
		// What a revision has dropped meanwhile is no loss.
		current := ledgerStore.View().State.Deal(deal.ID)
		if current == nil {
			continue
		}
		lostOn := func(shelf tree.Hash) ledger.Labels { return lost[shelf] }
		if damage, ok := catalog.damageOf(current, lostOn); ok {
			result.Damage = append(result.Damage, damage)
		}
		if !powers.hasAll(current) {
			result.NoPowers = append(result.NoPowers, current.ID)
		}
	}
	return result, nil
}

// scrub reads all that a deal needs, and returns what is lost on each shelf.
func (c *catalog) scrub(ctx context.Context, deal *ledger.Deal) (map[tree.Hash]ledger.Labels, error) {
	lost := map[tree.Hash]ledger.Labels{}
	for _, shelf := range p2p.ShelvesOf(&deal.Terms) {
		id := shelf.ID()
		needed, _ := c.needs(deal, id) // a lost segment shows on its own shelf
		for part := range needed.Split(p2p.MaxScrubbed) {
			missing, err := c.chunks.Missing(id, part, true)
			if err != nil {
				return nil, err
			}
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			lost[id] = append(lost[id], missing...)
		}
		lost[id] = lost[id].Union(nil)
	}
	return lost, nil
}
