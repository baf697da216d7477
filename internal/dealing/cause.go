package dealing

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
)

// Cause returns why a node's deal may close. Unless the update must be safe, it needs none.
func (d *Dealer) Cause(ctx context.Context, t *transfer.Transfer, v *lookup.Volume, node ledger.Identity) (ledger.Cause, error) {
	grace, guarded := d.Grace(v)
	deal := v.Deal(node)
	if !guarded || deal == nil {
		return ledger.Cause{}, nil
	}
	outages, slot, err := d.Outages(ctx, v.ID)
	if err != nil {
		return ledger.Cause{}, err
	}
	if err = outages[node].Check(d.Genesis.ID(), deal.CID, node, slot, grace); err == nil {
		return outages[node], nil
	}
	if notice, given := t.Notices(ctx, []*ledger.Deal{deal})[node]; given {
		return notice, nil
	}
	return ledger.Cause{}, fmt.Errorf("%w: storage node %s has neither given notice nor missed the last %s", ErrStays, node.Short(), units.Count(grace, "slot"))
}

// ErrStays reports a share that no safe update can move.
var ErrStays = errors.New("a share cannot move yet")

func (d *Dealer) causesFor(ctx context.Context, t *transfer.Transfer, v *lookup.Volume, next Draft) (causes map[ledger.Identity]ledger.Cause, err error) {
	causes = map[ledger.Identity]ledger.Cause{}
	for _, deal := range v.Deals {
		if node := deal.Terms.Provider; err == nil && next.Lists[node].Ranges() == 0 && !slices.Contains(next.Alone, node) {
			causes[node], err = d.Cause(ctx, t, v, node)
		}
	}
	return causes, err
}
