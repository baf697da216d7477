package audit

import (
	"context"
	"slices"

	"github.com/storna/storna/ledger"
)

// handovers returns the rosters by which the admin had one node continue from an exact point.
func handovers(head *ledger.Head) []ledger.Roster {
	var rosters []ledger.Roster
	for _, roster := range head.Tip.Rosters {
		if roster.Handover {
			rosters = append(rosters, roster)
		}
	}
	return rosters
}

func (v *verifier) isHandover(slot uint64) bool {
	return slices.ContainsFunc(v.handovers, func(r ledger.Roster) bool { return r.Slot == slot })
}

// checkHandovers holds the ledger to the points that the admin signed. A successor signs alone,
// and could otherwise rewrite the past. It returns the slots, from one on, that are still to be opened for that.
func (v *verifier) checkHandovers(from uint64) (unopened plan, err error) {
	unopened = plan{}
	for _, roster := range v.handovers {
		slot, isOpen := v.slots[roster.Slot]
		rewritten := isOpen && slot.before != roster.Root
		if roster.Slot >= v.head.Size || rewritten {
			return nil, ledger.RuleRoster.Errorf(
				"this ledger does not continue the first %d slots as the admin handed them over", roster.Slot)
		}
		if !isOpen && roster.Slot >= from {
			unopened.header(roster.Slot)
		}
	}
	return unopened, nil
}

// openHandovers opens and checks the handovers from a slot on.
func (v *verifier) openHandovers(ctx context.Context, from uint64) error {
	unopened, err := v.checkHandovers(from)
	if err != nil {
		return err
	}
	if err := v.openAll(ctx, unopened); err != nil {
		return err
	}
	_, err = v.checkHandovers(from)
	return err
}
