package storagenode

import (
	"context"

	"github.com/storna/storna/internal/durable"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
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
func Check(ctx context.Context, dirs Dirs, node ledger.Identity, ledgerStore *store.Store) (CheckResult, error) {
	shelves, powers := dirs.store(node, durable.Disk{}), newPowersStore(dirs.powers(), durable.Disk{})
	result := CheckResult{Damage: []Damage{}, NoPowers: []ledger.DealID{}}
	for _, deal := range dealsOf(ledgerStore.View().State, node) {
		var lost ledger.Labels
		for part := range deal.Labels.Split(p2p.MaxScrubbed) {
			missing, err := shelves.Missing(shelfID(deal), part, true)
			if err != nil {
				return result, err
			}
			if lost = append(lost, missing...); ctx.Err() != nil {
				return result, ctx.Err()
			}
		}
		result.Deals++
		result.Chunks += deal.Labels.Count()
		// What a revision has dropped meanwhile is no loss.
		if deal = ledgerStore.View().State.Deal(deal.ID); deal == nil {
			continue
		}
		if damage, ok := damageOf(deal, lost.Union(nil)); ok {
			result.Damage = append(result.Damage, damage)
		}
		if _, err := powers.get(deal.Terms.Key); err != nil {
			result.NoPowers = append(result.NoPowers, deal.ID)
		}
	}
	return result, nil
}
