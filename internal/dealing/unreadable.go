package dealing

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
)

// ErrUnreadable reports a volume whose newest pointer does not open.
var ErrUnreadable = errors.New("cannot be read")

var errOtherName = errors.New("it has the name of another volume")

// checkName refuses a root that would lead commands to another volume.
func (d *Dealer) checkName(id ledger.VolumeID, r *root.Root) error {
	if d.Owner.VolumeID(r.Name) != id {
		return errOtherName
	}
	return nil
}

// NameOf returns a volume's name if the home knows it, and else its alias.
func (d *Dealer) NameOf(id ledger.VolumeID, known Record) string {
	if known.Name != "" && d.Owner.VolumeID(known.Name) == id {
		return known.Name
	}
	return id.Alias.String()
}

// callBy gives a volume that has no root the name by which the caller found it.
func (v *Volume) callBy(name string) {
	if v.Newest != nil && !v.Opened() {
		v.Root.Name = name
	}
}

// NeedsUpgrade reports whether the newest pointer has a format that this build does not know.
func (v *Volume) NeedsUpgrade() bool { return errors.Is(v.Unreadable, codec.ErrNewer) }

// Opened reports whether Root came from a pointer: the newest, or an earlier one that a lock keeps.
func (v *Volume) Opened() bool { return v.Code != nil }

// HasExpired reports whether a volume's term ran out, and this home has not dismissed it since.
func (d *Dealer) HasExpired(v *Volume) bool { return v.Expired() && !d.Memory.Dismissed(v) }

// CheckReadable returns an ErrUnreadable for a volume whose newest pointer does not open.
// The pointer of a removed volume leads nowhere, so it need not open.
func (d *Dealer) CheckReadable(v *Volume) error {
	if v.Unreadable == nil || !v.Live() && !d.HasExpired(v) {
		return nil
	}
	return fault.Input(fmt.Errorf("volume %q %w: %w", v.Root.Name, ErrUnreadable, v.Unreadable))
}

// Inspect is Lookup for a volume that may be unreadable.
func (d *Dealer) Inspect(ctx context.Context, id ledger.VolumeID) (*Volume, error) {
	return d.lookup(ctx, id, d.warnOfLostUpdate)
}

// closingPointer returns the pointer of the version that closes an unreadable volume. It is of no format, since there
// is no root to seal, and random, so that admitted can tell this version from any other.
func closingPointer() []byte {
	pointer := make([]byte, 17)
	rand.Read(pointer[1:])
	return pointer
}
