package lookup

import (
	"context"
	"errors"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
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

// Mandate returns this keeper's, or nil.
func (l *Ledger) Mandate(v *Volume) *ledger.Mandate {
	return v.Custody().Mandate(l.Keeper.Grant.Issuer, v.Head.Size)
}

// Outages returns the turn at which each storage node that missed the newest slot began to.
func (l *Ledger) Outages(ctx context.Context, id ledger.VolumeID) (map[ledger.Identity]ledger.Cause, uint64, error) {
	reader, err := l.Read(ctx)
	if err != nil {
		return nil, 0, err
	}
	outages, err := reader.Outages(ctx, id)
	return outages, reader.Head().Size, err
}

// LockedError explains that a volume's lock rules something out.
func (v *Volume) LockedError(consequence string) error {
	until := units.Date(v.Head.Estimate(v.Custody().Lock.Until))
	return fault.Inputf("%q is locked until %s, so %s", v.Root.Name, until, consequence)
}
