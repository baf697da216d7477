package lookup

import (
	"context"
	"slices"

	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/proofs/tree"
)

// Lookup reads one of the owner's volumes from the ledger. One that does not open gives an ErrUnreadable.
func (l *Ledger) Lookup(ctx context.Context, id ledger.VolumeID) (*Volume, error) {
	v, err := l.Inspect(ctx, id)
	if err != nil {
		return nil, err
	}
	return l.RequireOpened(v)
}

// RequireOpened returns v, unless it has no root to read from.
func (l *Ledger) RequireOpened(v *Volume) (*Volume, error) {
	if err := l.CheckReadable(v); err != nil && !v.Opened() {
		return nil, err
	}
	return v, nil
}

func (l *Ledger) warnOfLostUpdate(name string) {
	l.Notify("warning: the last change to %q was queued, but no slot admitted it; run that command again", name)
}

// lookup calls lost if it finds that a queued change of contents will never take effect.
func (l *Ledger) lookup(ctx context.Context, id ledger.VolumeID, lost func(name string)) (*Volume, error) {
	// The record is read first, so that the head is no older than its pins.
	known, err := l.Memory.Record(id.Alias)
	if err != nil {
		return nil, err
	}
	reader, err := l.Read(ctx)
	if err != nil {
		return nil, err
	}
	return l.lookupWith(ctx, reader, id, known, lost)
}

// LookupWith is Inspect under a head that was read after the record.
func (l *Ledger) LookupWith(ctx context.Context, reader *audit.Reader, id ledger.VolumeID, known memory.Record) (*Volume, error) {
	return l.lookupWith(ctx, reader, id, known, l.warnOfLostUpdate)
}

func (l *Ledger) lookupWith(ctx context.Context, reader *audit.Reader, id ledger.VolumeID, known memory.Record, lost func(name string)) (*Volume, error) {
	if l.Keeper != nil {
		return l.lookupKept(ctx, reader, id)
	}
	v, err := readVolume(ctx, reader, id, known.Pins, l.ownKeys(id), l.checkName)
	if err != nil {
		return nil, err
	}
	if v.Newest != nil && !v.Opened() {
		v.Root.Name = l.NameOf(id, known)
	}
	v.Record = known
	v.learn(&v.Record)
	if v.Newest != nil {
		// A full disk must not stop a restore. The next lookup learns the same again.
		_ = l.Memory.Update(id.Alias, v.learn)
		if known.Queued && !v.Record.Queued && known.PendingBase != known.Base && v.Contents() == known.Base {
			lost(known.Name)
		}
	}
	return v, nil
}

// A keySource gives a volume's read key.
type keySource func(root.Salt) stripe.Key

func (l *Ledger) ownKeys(id ledger.VolumeID) keySource {
	return func(salt root.Salt) stripe.Key { return l.Owner.ReadKey(id, salt) }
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
	// Part of the list would pass an old version off as the last, or have a volume that only seems unreadable offered
	// for removal. No update can cause this error, since peers serve whatever the ledger has admitted.
	if err != nil {
		return err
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
func (v *Volume) learn(r *memory.Record) {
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

// Reread looks a volume up under the newest head, with the key that opened it before.
func (l *Ledger) Reread(ctx context.Context, old *Volume) (*Volume, error) {
	if l.Keeper != nil {
		return l.Lookup(ctx, old.ID)
	}
	return l.LookupShared(ctx, old.ID, old.Pins(), old.Key)
}

// LookupShared reads a volume from the ledger with its read key alone.
func (l *Ledger) LookupShared(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin, key stripe.Key) (*Volume, error) {
	reader, err := l.Read(ctx)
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
