// Package lookup finds out what the ledger says of a volume, and trusts no peer for it.
//
// Ledger.Read returns the newest signed head. Ledger.Lookup returns a Volume, which is its deals under one head and its
// opened pointer, and Ledger.List finds all of an owner's. Nothing here changes a volume; package dealing does that.
package lookup

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

var (
	// ErrUnknownVolume reports a name that is not stored, or no longer.
	ErrUnknownVolume = errors.New("no such volume")
	// ErrNoSecret reports a call that only an owner can make.
	ErrNoSecret = fault.Input(errors.New("this needs the owner's key"))
)

// DefaultPatience outlasts a minute offline, and the minute that it can take to notice.
const DefaultPatience = 3 * time.Minute

// Config says how the ledger is reached, and who is asking.
type Config struct {
	Host    *p2p.Host
	Genesis *ledger.Genesis
	Gateway audit.Peer // nil if the ledger is read over libp2p
	Memory  memory.Memory
	Owner   *keyring.Owner  // nil without a secret
	Keeper  *keyring.Keeper // set in place of Owner, for a keeper
	// Patience is how long a lost connection is waited for.
	Patience time.Duration
	// Tell, if set, is told what is waited for or worked around.
	Tell func(message string)
}

// A Ledger is a client's view of the ledger. It is safe for concurrent use.
type Ledger struct {
	Config

	joining  latest.Turn // guards joinedAt
	joinedAt time.Time

	namedCall, farCall call
	warnedOfClock      atomic.Bool
}

// Notify tells the user something on the side.
func (l *Ledger) Notify(format string, args ...any) {
	if l.Tell != nil {
		l.Tell(fmt.Sprintf(format, args...))
	}
}

// Now returns the best estimate of the network's time: this machine's clock, corrected by the peers' if a
// reading of the ledger has put it in doubt. Peers can lie about the time, so no audit may go by it.
func (l *Ledger) Now() time.Time { return l.Host.Now() }

// VolumeID returns the ID of one of the owner's volumes.
func (l *Ledger) VolumeID(name string) (ledger.VolumeID, error) {
	if l.Owner == nil {
		return ledger.VolumeID{}, ErrNoSecret
	}
	if err := ledger.CheckName(name); err != nil {
		return ledger.VolumeID{}, fault.Input(err)
	}
	return l.Owner.VolumeID(name), nil
}

// LookupName is Lookup for one of the owner's volumes. It does not wait for a queued update.
func (l *Ledger) LookupName(ctx context.Context, name string) (*Volume, error) {
	id, err := l.VolumeID(name)
	if err != nil {
		return nil, err
	}
	return l.Lookup(ctx, id)
}

// Owns reports whether a volume is this owner's.
func (l *Ledger) Owns(v *Volume) bool { return l.Owner != nil && v.ID.Owner == l.Owner.Grant.Issuer }

// KeepEvidence saves the two heads of a conflict, and adds the file's name to the error.
func (l *Ledger) KeepEvidence(err error) error {
	conflict, isConflict := errors.AsType[*ledger.Conflict](err)
	if !isConflict || l.Memory.Dir() == "" {
		return err
	}
	path, saveErr := l.Memory.SaveConflict(conflict)
	if saveErr != nil {
		return err
	}
	return fmt.Errorf("%w; the evidence is in %s", err, path)
}

// WarningSlots is how long before its end a term counts as ending soon.
func (l *Ledger) WarningSlots(term uint64) uint64 { return min(term/3, l.Genesis.Slots(30*units.Day)) }
