package dealing

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/proofs/tree"
)

// Lookup reads one of the owner's volumes from the ledger. One that does not open gives an ErrUnreadable.
func (d *Dealer) Lookup(ctx context.Context, id ledger.VolumeID) (*Volume, error) {
	v, err := d.Inspect(ctx, id)
	if err != nil {
		return nil, err
	}
	return d.opened(v)
}

// opened returns v, unless it has no root to read from.
func (d *Dealer) opened(v *Volume) (*Volume, error) {
	if err := d.CheckReadable(v); err != nil && !v.Opened() {
		return nil, err
	}
	return v, nil
}

func (d *Dealer) warnOfLostUpdate(name string) {
	d.Notify("warning: the last change to %q was queued, but no slot admitted it; run that command again", name)
}

// lookup calls lost if it finds that a queued change of contents will never take effect.
func (d *Dealer) lookup(ctx context.Context, id ledger.VolumeID, lost func(name string)) (*Volume, error) {
	// The record is read first, so that the head is no older than its pins.
	known, err := d.Memory.Record(id.Alias)
	if err != nil {
		return nil, err
	}
	reader, err := d.Read(ctx)
	if err != nil {
		return nil, err
	}
	return d.lookupWith(ctx, reader, id, known, lost)
}

// LookupWith is Inspect under a head that was read after the record.
func (d *Dealer) LookupWith(ctx context.Context, reader *audit.Reader, id ledger.VolumeID, known Record) (*Volume, error) {
	return d.lookupWith(ctx, reader, id, known, d.warnOfLostUpdate)
}

func (d *Dealer) lookupWith(ctx context.Context, reader *audit.Reader, id ledger.VolumeID, known Record, lost func(name string)) (*Volume, error) {
	if d.Keeper != nil {
		return d.lookupKept(ctx, reader, id)
	}
	v, err := readVolume(ctx, reader, id, known.Pins, d.ownKeys(id), d.checkName)
	if err != nil {
		return nil, err
	}
	if v.Newest != nil && !v.Opened() {
		v.Root.Name = d.NameOf(id, known)
	}
	v.Record = known
	if v.learn(&v.Record); v.Newest != nil {
		// A full disk must not stop a restore. The next lookup learns the same again.
		_ = d.Memory.Update(id.Alias, v.learn)
		if known.Queued && !v.Record.Queued && known.PendingBase != known.Base && v.Contents() == known.Base {
			lost(known.Name)
		}
	}
	return v, nil
}

// A keySource gives a volume's read key.
type keySource func(root.Salt) stripe.Key

func (d *Dealer) ownKeys(id ledger.VolumeID) keySource {
	return func(salt root.Salt) stripe.Key { return d.Owner.ReadKey(id, salt) }
}

func (v *Volume) open(pointer []byte, keyFor keySource) (err error) {
	if v.Salt, err = root.SaltOf(pointer); err == nil {
		v.Key = keyFor(v.Salt)
		v.Root, v.Code, err = root.Open(pointer, v.Key)
	}
	return err
}

// A rootCheck refuses a root that opened, but is not this volume's.
type rootCheck func(ledger.VolumeID, *root.Root) error

// readVolume fails only if the ledger cannot be read. A pointer that does not open sets Volume.Unreadable.
func readVolume(ctx context.Context, reader *audit.Reader, id ledger.VolumeID, pins []ledger.Pin, keyFor keySource, check rootCheck) (*Volume, error) {
	state, err := reader.Volume(ctx, id, pins)
	if err != nil {
		return nil, err
	}
	v := &Volume{Volume: state, ID: id, Head: reader.Head()}
	if v.Newest == nil {
		return v, nil
	}
	err = v.open(v.Newest.Terms.Manifest, keyFor)
	if err == nil {
		err = check(id, v.Root)
	}
	if err == nil {
		if v.Newest.Terms.Kept() {
			v.Root.Follow(slices.Concat(v.Deals, v.Ended))
		}
		err = v.checkHolders(v.Root)
	}
	if err == nil {
		return v, nil
	}
	v.Unreadable, v.Root, v.Code = err, &root.Root{}, nil
	if v.Custody().Lock.Version > 0 {
		return v, v.openLastLocked(ctx, reader, keyFor, check)
	}
	return v, nil
}

// openLastLocked reads the volume as the last version of its lock that opens, if one does.
// Whoever stole the key must not be able to hide a locked volume behind a pointer of junk.
func (v *Volume) openLastLocked(ctx context.Context, reader *audit.Reader, keyFor keySource, check rootCheck) error {
	versions, err := lockedVersions(ctx, reader, v.ID, keyFor)
	// A volume that only seems unreadable must not be offered for removal.
	if len(versions) == 0 && (transfer.Curable(err) || ctx.Err() != nil) {
		return cmp.Or(ctx.Err(), err)
	}
	for _, last := range slices.Backward(versions) {
		if check(v.ID, last.Root) != nil || v.checkHolders(last.Root) != nil {
			continue
		}
		v.Salt, v.Key, v.Root, v.Code = last.Salt, last.Key, last.Root, last.Code
		// An update on top of this root would drop what a newer build has stored.
		if !v.NeedsUpgrade() {
			v.Unreadable = nil
		}
		break
	}
	return nil
}

// learn brings a record up to the ledger.
func (v *Volume) learn(r *Record) {
	// The pins stay on the owner's last version, to which keepers' are held.
	if v.Newest != nil && v.Version() >= r.Version && (!v.Newest.Terms.Kept() || len(r.Pins) == 0) {
		r.Name, r.Version, r.Pins = v.Root.Name, v.Version(), v.Pins()
	}
	if len(r.Pending) == 0 {
		return
	}
	terms := &r.Pending[0].Terms
	if v.Version() >= terms.Version.Number && r.PendingBase == v.Contents() {
		r.Base = r.PendingBase
	}
	if v.Version() >= terms.Version.Number || v.Head.Size > terms.AdmitBy {
		r.Pending, r.PendingBase, r.Queued = nil, tree.Hash{}, false
	}
}

// admitted reports whether the newest version is this update, or an owner's with only keepers' after it.
func (v *Volume) admitted(update ledger.Update) bool {
	if update[0].Terms.Kept() {
		revision := update[0].CID()
		return slices.ContainsFunc(slices.Concat(v.Deals, v.Ended), func(d *ledger.Deal) bool { return d.CID == revision })
	}
	return v.Newest != nil && bytes.Equal(v.Newest.Terms.Manifest, update[0].Terms.Manifest)
}

// Current looks a volume up by name. It first waits for an update that a
// time node has queued, so that a put is followed by its own result.
func (d *Dealer) Current(ctx context.Context, name string) (*Volume, error) {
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
	v.callBy(name)
	return d.opened(v)
}

// settleForReading is settle, except that a volume in force can be read even if the ledger stands still.
func (d *Dealer) settleForReading(ctx context.Context, v *Volume) (*Volume, error) {
	settled, err := d.settle(ctx, v)
	if err != nil && v.Live() && ctx.Err() == nil {
		d.Notify("using the version on the ledger, since a newer one is not admitted: %v", err)
		return v, nil
	}
	return settled, err
}

// Stored is current for a volume that must be in force.
func (d *Dealer) Stored(ctx context.Context, name string) (*Volume, error) {
	v, err := d.Current(ctx, name)
	if err == nil && !v.Live() {
		err = d.Unknown(v, name)
	}
	return v, err
}

// Change claims a volume and looks it up, with no update of this home's left undecided.
func (d *Dealer) Change(ctx context.Context, name string) (v *Volume, release func(), err error) {
	id, err := d.VolumeID(name)
	if err != nil {
		return nil, nil, err
	}
	v, release, err = d.ChangeAny(ctx, id)
	if err != nil {
		return nil, nil, err
	}
	v.callBy(name)
	if err := d.CheckReadable(v); err != nil {
		release()
		return nil, nil, err
	}
	return v, release, nil
}

// ChangeAny is Change for a volume that may be unreadable.
func (d *Dealer) ChangeAny(ctx context.Context, id ledger.VolumeID) (v *Volume, release func(), err error) {
	if release, err = d.claim(ctx, id); err == nil {
		if v, err = d.Inspect(ctx, id); err == nil && len(v.Record.Pending) > 0 {
			v, err = d.settle(ctx, v)
		}
	}
	if err != nil {
		release()
	}
	return v, release, err
}

// ChangeStored is change for a volume that must be in force.
func (d *Dealer) ChangeStored(ctx context.Context, name string) (*Volume, func(), error) {
	v, release, err := d.Change(ctx, name)
	if err == nil && !v.Live() {
		release()
		err = d.Unknown(v, name)
	}
	return v, release, err
}

// Unchanged looks a volume up again after long work on it, during which only renewals may have come.
func (d *Dealer) Unchanged(ctx context.Context, t *transfer.Transfer, old *Volume) (v *Volume, err error) {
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
func (d *Dealer) settle(ctx context.Context, v *Volume) (*Volume, error) {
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

// Reread looks a volume up under the newest head, with the key that opened it before.
func (d *Dealer) Reread(ctx context.Context, old *Volume) (*Volume, error) {
	if d.Keeper != nil {
		return d.Lookup(ctx, old.ID)
	}
	return d.LookupShared(ctx, old.ID, old.Pins(), old.Key)
}

// LookupShared reads a volume from the ledger with its read key alone.
func (d *Dealer) LookupShared(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin, key stripe.Key) (*Volume, error) {
	reader, err := d.Read(ctx)
	if err != nil {
		return nil, err
	}
	// Only the owner can tell which alias a name has.
	anyName := func(ledger.VolumeID, *root.Root) error { return nil }
	v, err := readVolume(ctx, reader, id, pins, func(root.Salt) stripe.Key { return key }, anyName)
	if err != nil {
		return nil, err
	}
	if v.Unreadable != nil && !v.Opened() && (v.Live() || v.Expired()) {
		return nil, fault.Input(v.Unreadable)
	}
	return v, nil
}
