package lookup

import (
	"errors"
	"fmt"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/suggest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/p2p"
)

// KeptUntil returns the last slot in which nodes keep an expired volume, unless they are set otherwise or need the room.
func (l *Ledger) KeptUntil(v *Volume) uint64 {
	_, last := v.Ends()
	return last + l.Genesis.Slots(p2p.KeepExpired)
}

type unknownError struct{ error }

func (e unknownError) Unwrap() []error { return []error{e.error, ErrUnknownVolume, fault.ErrInput} }

// Unknown explains why a volume is not in force.
func (l *Ledger) Unknown(v *Volume, name string) error {
	switch {
	case v.Newest == nil:
		var names []string
		for _, alias := range l.Memory.Aliases() {
			known, _ := l.Memory.Record(alias) // this is only a hint
			names = append(names, known.Name)
		}
		if near := suggest.Nearest(name, names); near != "" {
			return unknownError{fmt.Errorf("there is no volume %q; did you mean %q?", name, near)}
		}
		return unknownError{fmt.Errorf("there is no volume %q; `stornad ls` lists yours", name)}
	case !v.Expired() || l.Memory.Dismissed(v.ID.Alias, v.Version()):
		return unknownError{fmt.Errorf("volume %q was removed; its past can still be audited", name)}
	}
	return l.ranOut(v, "; `stornad extend` revives it if its nodes still have it")
}

// StoredAnew explains that the volume which a share opened is gone, and another has its name.
func (l *Ledger) StoredAnew(name string) error {
	return unknownError{fmt.Errorf("volume %q was removed and stored anew, so this share no longer opens it", name)}
}

// ErrFreed marks an expired volume that its nodes no longer have.
var ErrFreed = errors.New("its nodes have freed it")

// Freed explains that.
func (l *Ledger) Freed(v *Volume) error {
	return unknownError{fmt.Errorf("%w, and %w; its past can still be audited", l.ranOut(v, ""), ErrFreed)}
}

func (l *Ledger) ranOut(v *Volume, advice string) error {
	_, last := v.Ends()
	return unknownError{fmt.Errorf("the term of volume %q ended at about %s%s", v.Root.Name, units.Date(v.Head.Estimate(last)), advice)}
}

// RequireReadable returns why a volume has nothing to read, or nil. One that has expired may still be on its nodes.
func (l *Ledger) RequireReadable(v *Volume, name string) error {
	if v.Live() || l.HasExpired(v) {
		return nil
	}
	return l.Unknown(v, name)
}

// MayBeKept reports whether a volume has expired so lately that its nodes should still have it.
func (l *Ledger) MayBeKept(v *Volume) bool { return l.HasExpired(v) && v.Head.Size <= l.KeptUntil(v) }

// Dismiss notes that the owner knows that a volume has expired.
func (l *Ledger) Dismiss(v *Volume) error { return l.Memory.Dismiss(v.ID.Alias, v.Version()) }
