package dealing

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
)

// Current looks a volume up by name. It first waits for an update that a
// time node has queued, so that a put is followed by its own result.
func (d *Dealer) Current(ctx context.Context, name string) (*lookup.Volume, error) {
	id, err := d.VolumeID(name)
	if err != nil {
		return nil, err
	}
	v, err := d.Inspect(ctx, id)
	if err == nil && v.Record.Queued {
		v, err = d.settleForReading(ctx, v)
	}
	if err != nil {
		return nil, err
	}
	if v.Unreadable != nil && v.Opened() {
		d.Notify("warning: this is an earlier version of %q, which its lock keeps: %v", name, v.Unreadable)
	}
	v.CallBy(name)
	return d.RequireOpened(v)
}

// settleForReading is settle, except that a volume in force can be read even if the ledger stands still.
func (d *Dealer) settleForReading(ctx context.Context, v *lookup.Volume) (*lookup.Volume, error) {
	settled, err := d.settle(ctx, v)
	if err != nil && v.Live() && ctx.Err() == nil {
		d.Notify("using the version on the ledger, since a newer one is not admitted: %v", err)
		return v, nil
	}
	return settled, err
}

// Stored is Current for a volume that must be in force.
func (d *Dealer) Stored(ctx context.Context, name string) (*lookup.Volume, error) {
	v, err := d.Current(ctx, name)
	if err == nil && !v.Live() {
		err = d.Unknown(v, name)
	}
	return v, err
}

// Change claims a volume and looks it up, with no update of this home's left undecided.
func (d *Dealer) Change(ctx context.Context, name string) (v *lookup.Volume, release func(), err error) {
	id, err := d.VolumeID(name)
	if err != nil {
		return nil, nil, err
	}
	v, release, err = d.ChangeAny(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	v.CallBy(name)
	if err := d.CheckReadable(v); err != nil {
		release()
		return nil, nil, err
	}
	return v, release, nil
}

// ChangeAny is Change for a volume that may be unreadable.
func (d *Dealer) ChangeAny(ctx context.Context, id ledger.VolumeID) (v *lookup.Volume, release func(), err error) {
	release, err = d.Memory.Claim(ctx, id.Alias, func() { d.Notify("waiting for another command that is changing this volume") })
	if err == nil {
		v, err = d.Inspect(ctx, id)
	}
	if err == nil && len(v.Record.Pending) > 0 {
		v, err = d.settle(ctx, v)
	}
	if err != nil {
		release()
	}
	return v, release, err
}

// ChangeStored is Change for a volume that must be in force.
func (d *Dealer) ChangeStored(ctx context.Context, name string) (*lookup.Volume, func(), error) {
	v, release, err := d.Change(ctx, name)
	if err == nil && !v.Live() {
		release()
		err = d.Unknown(v, name)
	}
	return v, release, err
}

// Unchanged looks a volume up again after long work on it, during which only renewals may have come.
func (d *Dealer) Unchanged(ctx context.Context, t *transfer.Transfer, old *lookup.Volume) (v *lookup.Volume, err error) {
	err = t.Persist(ctx, transfer.TheLedger, func() (err error) {
		v, err = d.Lookup(ctx, old.ID)
		return err
	})
	if err != nil {
		return nil, err
	}
	// A new volume's keys are named after its version, so one that came and went meanwhile may have had them.
	if !v.SameChunks(old) || !v.Live() && v.Version() != old.Version() || v.Live() && !bytes.Equal(v.Newest.Terms.Key, old.Newest.Terms.Key) {
		return nil, Conflictf("it changed in the meantime; get it if its contents did, then run the command again")
	}
	return v, nil
}

// settle sees an earlier update through. If it has lost its chance, the volume is simply as the ledger has it.
func (d *Dealer) settle(ctx context.Context, v *lookup.Volume) (*lookup.Volume, error) {
	settled, err := d.admit(ctx, v, v.Record.Pending, true)
	if errors.Is(err, ErrConflict) || errors.Is(err, errRefused) {
		d.Notify("an earlier update of this volume was not admitted: %v", err)
		return d.Inspect(ctx, v.ID)
	}
	// It is the earlier update that can still take effect, not this call's.
	if pending, ok := errors.AsType[pendingError](err); ok {
		return nil, fmt.Errorf("%w; an earlier update of this volume still awaits its slot, so this command did nothing", pending.cause)
	}
	return settled, err
}

const maxOvertaken = 8

// RetryOnConflict repeats an attempt at a volume's next version for as long as others get in first with the same chunks, as keepers' do.
func (d *Dealer) RetryOnConflict(ctx context.Context, v *lookup.Volume, attempt func(*lookup.Volume) error) error {
	for tries := 1; ; tries++ {
		err := attempt(v)
		if !errors.Is(err, ErrConflict) || len(v.Custody().Mandates) == 0 || tries == maxOvertaken {
			return err
		}
		// A storage node may have seen the version before the peer that is asked has.
		latest.Sleep(ctx, min(d.Genesis.Period()/10, time.Second))
		now, lookupErr := d.Lookup(ctx, v.ID)
		if lookupErr != nil || !now.SameTop(v) {
			return err
		}
		v = now
	}
}
