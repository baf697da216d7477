package audit

import (
	"errors"
	"fmt"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
)

var (
	// ErrNeedsUpgrade reports a live audit of a ledger that still has format 1. It comes as a fault.ErrInput.
	// A Reader still looks volumes up on such a ledger, and Verify still checks its certificates.
	ErrNeedsUpgrade = errors.New("an audit needs a ledger of format 2 or later")

	// ErrBehind reports that no peer has the ledger as far as it is known to go.
	ErrBehind = errors.New("every peer reached is behind a head seen earlier; try again when they have caught up")

	// ErrUnopened reports samples on which every peer kept silent. The audit has
	// not passed. If that recurs, the ledger may hold what cannot be opened.
	ErrUnopened = errors.New("every sample drawn must be opened, and these were not")

	// ErrNotQuick reports a volume that only a sampled audit can check.
	ErrNotQuick = errors.New("a quick audit is not possible")

	// ErrNoSamples reports a quick certificate, given to a verifier that asked for samples.
	ErrNoSamples = errors.New("the certificate is a quick one, with no samples")

	// ErrNeedsKey reports a delegated volume, audited without a key that verifies it.
	ErrNeedsKey = errors.New("the volume is delegated: its answers are recorded, not proven, " +
		"and only its owner or an auditor's key can verify them")

	// ErrRevoked reports an auditor's key that the owner has replaced.
	ErrRevoked = errors.New("the auditor's key was revoked")
)

// A TooEarlyError reports a volume, or an auditor's key, that has no sealed slot in force yet.
type TooEarlyError struct{ Due time.Time }

func (e *TooEarlyError) Error() string {
	return fmt.Sprintf("there is no slot to audit yet; the first is due at %s, so audit it then", units.Date(e.Due))
}

// tooEarly returns the error of an audit that must wait for the open slot.
func (v *verifier) tooEarly() error {
	return &TooEarlyError{Due: v.head.Time.Add(v.genesis.Period())}
}
