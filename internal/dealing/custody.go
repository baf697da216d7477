package dealing

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
)

// ErrDismissed reports a volume for which a keeper has no mandate in force.
var ErrDismissed = errors.New("the keeper has no mandate for the volume")

// Custody returns the newest version's. The caller must not change it.
func (v *Volume) Custody() *ledger.Custody {
	if v.Newest == nil {
		return &ledger.Custody{}
	}
	return &v.Newest.Terms.Custody
}

// Locked reports whether the open slot admits only safe updates.
func (v *Volume) Locked() bool { return v.Custody().Lock.Holds(v.Head.Size) }

// Retain adds to each node's labels those that its deal has, if the volume was locked. They differ
// only once a table has lost stripes, or a thief has written it.
func (v *Volume) Retain(wanted transfer.Holdings) transfer.Holdings {
	for _, deal := range v.Deals {
		if node := deal.Terms.Provider; v.Custody().Lock.Version > 0 && wanted[node] != nil {
			wanted[node] = wanted[node].Union(deal.Labels)
		}
	}
	return wanted
}

// Retains reports whether Retain would add to a node's labels.
func (v *Volume) Retains(node ledger.Identity, wanted ledger.Labels) bool {
	deal := v.Deal(node)
	return v.Custody().Lock.Version > 0 && deal != nil && len(deal.Labels.Minus(wanted)) > 0
}

func (d *Dealer) grant() ledger.Grant {
	if d.Keeper != nil {
		return d.Keeper.Grant
	}
	return d.Owner.Grant
}

// KeysOf returns the keys of a volume's version. A keeper's fetch their powers when a node needs them.
func (d *Dealer) KeysOf(ctx context.Context, t *transfer.Transfer, v *Volume) (keys *keyring.Keys, _ error) {
	if d.Keeper == nil {
		return d.Owner.KeysOf(&v.Newest.Terms)
	}
	keys = d.Keeper.KeysOf(&v.Newest.Terms, sync.OnceValue(func() []byte {
		return t.Powers(ctx, root.NodesOf(slices.Concat(v.Proving(nil), v.Root.Holders)), keys.Shelves[0])
	}))
	return keys, nil
}

// Mandate returns this keeper's, or nil.
func (d *Dealer) Mandate(v *Volume) *ledger.Mandate {
	return v.Custody().Mandate(d.Keeper.Grant.Issuer, v.Head.Size)
}

// Grace reports whether this party's updates must be safe and, if so, how many slots a deal must miss before it may close.
func (d *Dealer) Grace(v *Volume) (slots uint64, guarded bool) {
	if v.Locked() {
		slots = ledger.LockGrace
	}
	if d.Keeper != nil {
		return max(slots, d.Mandate(v).Grace), true
	}
	return slots, v.Locked()
}

// Outages returns the turn at which each storage node that missed the newest slot began to.
func (d *Dealer) Outages(ctx context.Context, id ledger.VolumeID) (map[ledger.Identity]ledger.Cause, uint64, error) {
	reader, err := d.Read(ctx)
	if err != nil {
		return nil, 0, err
	}
	outages, err := reader.Outages(ctx, id)
	return outages, reader.Head().Size, err
}

// Cause returns why a node's deal may close. Unless the update must be safe, it needs none.
func (d *Dealer) Cause(ctx context.Context, t *transfer.Transfer, v *Volume, node ledger.Identity) (ledger.Cause, error) {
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

func (d *Dealer) causesFor(ctx context.Context, t *transfer.Transfer, v *Volume, next Draft) (causes map[ledger.Identity]ledger.Cause, err error) {
	causes = map[ledger.Identity]ledger.Cause{}
	for _, deal := range v.Deals {
		if node := deal.Terms.Provider; err == nil && next.Lists[node].Ranges() == 0 && !slices.Contains(next.Alone, node) {
			causes[node], err = d.Cause(ctx, t, v, node)
		}
	}
	return causes, err
}

const maxOvertaken = 8

// Outlast repeats an attempt at a volume's next version for as long as others get in first with the same chunks, as keepers' do.
func (d *Dealer) Outlast(ctx context.Context, v *Volume, attempt func(*Volume) error) error {
	for tries := 1; ; tries++ {
		err := attempt(v)
		if !errors.Is(err, ErrConflict) || len(v.Custody().Mandates) == 0 || tries == maxOvertaken {
			return err
		}
		// A storage node may have seen the version before the peer that is asked has.
		latest.Sleep(ctx, min(d.Genesis.Period()/10, time.Second))
		now, lookupErr := d.Lookup(ctx, v.ID)
		if lookupErr != nil || !now.sameTop(v) {
			return err
		}
		v = now
	}
}
