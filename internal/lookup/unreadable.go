package lookup

import (
	"context"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
)

// ErrUnreadable reports a volume whose newest pointer does not open.
var ErrUnreadable = errors.New("cannot be read")

var errOtherName = errors.New("it has the name of another volume")

// checkName refuses a root that would lead commands to another volume.
func (l *Ledger) checkName(id ledger.VolumeID, r *root.Root) error {
	if l.Owner.VolumeID(r.Name) != id {
		return errOtherName
	}
	return nil
}

// NameOf returns a volume's name if the home knows it, and else its alias.
func (l *Ledger) NameOf(id ledger.VolumeID, known memory.Record) string {
	if known.Name != "" && l.Owner.VolumeID(known.Name) == id {
		return known.Name
	}
	return id.Alias.String()
}

// CallBy gives a volume that has no root the name by which the caller found it.
func (v *Volume) CallBy(name string) {
	if v.Newest != nil && !v.Opened() {
		v.Root.Name = name
	}
}

// NeedsUpgrade reports whether the newest pointer has a format that this build does not know.
func (v *Volume) NeedsUpgrade() bool { return errors.Is(v.Unreadable, codec.ErrNewer) }

// Opened reports whether Root came from a pointer: the newest, or an earlier one that a lock keeps.
func (v *Volume) Opened() bool { return v.Code != nil }

// HasExpired reports whether a volume's term ran out, and this home has not dismissed it since.
func (l *Ledger) HasExpired(v *Volume) bool {
	return v.Expired() && !l.Memory.Dismissed(v.ID.Alias, v.Version())
}

// CheckReadable returns an ErrUnreadable for a volume whose newest pointer does not open.
// The pointer of a removed volume leads nowhere, so it need not open.
func (l *Ledger) CheckReadable(v *Volume) error {
	if v.Unreadable == nil || !v.Live() && !l.HasExpired(v) {
		return nil
	}
	return fault.Input(fmt.Errorf("volume %q %w: %w", v.Root.Name, ErrUnreadable, v.Unreadable))
}

// Inspect is Lookup for a volume that may be unreadable.
func (l *Ledger) Inspect(ctx context.Context, id ledger.VolumeID) (*Volume, error) {
	return l.lookup(ctx, id, l.warnOfLostUpdate)
}

// InspectQuietly is Inspect for a caller that awaits its own update, and so reports a lost one itself.
func (l *Ledger) InspectQuietly(ctx context.Context, id ledger.VolumeID) (*Volume, error) {
	return l.lookup(ctx, id, func(string) {})
}
