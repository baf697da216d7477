package lookup

import (
	"context"
	"slices"

	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

// readKept reads a volume for which the keeper has a mandate, and returns what opens its pointers.
func (l *Ledger) readKept(ctx context.Context, reader *audit.Reader, id ledger.VolumeID) (*Volume, opener, error) {
	state, err := reader.Volume(ctx, id, nil)
	if err != nil {
		return nil, nil, err
	}
	v := &Volume{Volume: state, ID: id, Head: reader.Head()}
	mandate := l.Mandate(v)
	if mandate == nil {
		return nil, nil, ErrDismissed
	}
	key, err := l.Keeper.RepairKey(id, mandate.RepairKey)
	if err != nil {
		return nil, nil, err
	}
	open := func(v *Volume, pointer []byte) (err error) {
		v.Root, v.Code, err = root.OpenPlacing(pointer, key)
		if err == nil {
			v.Root.Name = id.Alias.String()[:12]
		}
		return err
	}
	return v, open, nil
}

// lookupKept opens a volume as far as a keeper can. If a thief has made a locked volume's pointer useless, it takes
// the last version that is not.
func (l *Ledger) lookupKept(ctx context.Context, reader *audit.Reader, id ledger.VolumeID) (*Volume, error) {
	v, open, err := l.readKept(ctx, reader, id)
	if err != nil {
		return nil, err
	}
	err = open(v, v.Newest.Terms.Manifest)
	if err == nil && v.Newest.Terms.Kept() {
		v.Root.Follow(slices.Concat(v.Deals, v.Ended))
	}
	if err == nil {
		err = v.checkHolders(v.Root)
	}
	if err == nil {
		return v, nil
	}
	if !v.KeepsVersions() {
		return nil, err
	}
	versions, listErr := openLockedVersions(ctx, reader, id, open)
	if listErr != nil {
		return nil, listErr
	}
	for _, last := range slices.Backward(versions) {
		if v.checkHolders(last.Root) == nil {
			v.Root, v.Code = last.Root, last.Code
			return v, nil
		}
	}
	return nil, err
}

// keptVersions is LockedVersions for a keeper. The repair key opens the tables of all of them.
func (l *Ledger) keptVersions(ctx context.Context, reader *audit.Reader, id ledger.VolumeID) ([]*LockedVersion, error) {
	_, open, err := l.readKept(ctx, reader, id)
	if err != nil {
		return nil, err
	}
	return openLockedVersions(ctx, reader, id, open)
}
