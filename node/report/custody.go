package report

import (
	"fmt"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger/audit"
)

// A fact is one labelled line of a report.
type fact struct{ Label, Says string }

// custodyFacts words a volume's lock, keepers and repairs. Most volumes have none.
func custodyFacts(r *audit.Report, zone *time.Location) (facts []fact) {
	if r.LockSlot > 0 {
		facts = append(facts, fact{"Lock", fmt.Sprintf("until about %s (slot %d); not even its owner can remove data", units.DateIn(r.LockedUntil, zone), r.LockSlot)})
	}
	for _, keeper := range r.Keepers {
		// The ledger shows the mandate, and not that the keeper runs.
		facts = append(facts, fact{"Keeper", fmt.Sprintf("%s may repair and renew it until about %s", keeper.Peer.Short(), units.DateIn(keeper.Ends, zone))})
	}
	if r.Replaced > 0 {
		facts = append(facts, fact{"Repairs", units.Count(r.Replaced, "deal") + " replaced in this period"})
	}
	return facts
}
