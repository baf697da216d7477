// Package dealing reads volumes from the ledger, and has their next versions signed and admitted.
package dealing

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

// These are the client's errors of the same names.
var (
	ErrUnknownVolume = errors.New("no such volume")
	ErrConflict      = errors.New("another home has changed the volume")
	ErrPending       = errors.New("the update can still take effect")
	// ErrNoSecret reports a call that only an owner can make.
	ErrNoSecret = fault.Input(errors.New("this needs the owner's key"))
)

// A Dealer is a client's view of the ledger. It is safe for concurrent use.
type Dealer struct {
	*transfer.Link
	Gateway audit.Peer // nil if the ledger is read over libp2p
	Memory  Memory
	Owner   *keyring.Owner  // nil without a secret
	Keeper  *keyring.Keeper // set in place of Owner, for a keeper

	joining  sync.Mutex // guards joinedAt
	joinedAt time.Time

	namedCall, farCall call

	warnedOfClock atomic.Bool
}

// VolumeID returns the ID of one of the owner's volumes.
func (d *Dealer) VolumeID(name string) (ledger.VolumeID, error) {
	if d.Owner == nil {
		return ledger.VolumeID{}, ErrNoSecret
	}
	if err := ledger.CheckName(name); err != nil {
		return ledger.VolumeID{}, fault.Input(err)
	}
	return d.Owner.VolumeID(name), nil
}

// KeepEvidence saves the two heads of a conflict.
func (d *Dealer) KeepEvidence(err error) error {
	if conflict, ok := errors.AsType[*ledger.Conflict](err); ok && d.Memory.dir != "" {
		path, saveErr := d.Memory.saveConflict(conflict)
		if saveErr == nil {
			return fmt.Errorf("%w; the evidence is in %s", err, path)
		}
	}
	return err
}
