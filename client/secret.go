package client

import (
	"crypto/rand"
	"log/slog"

	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/proofs/dpos"
)

// A Secret is an owner's one key. With the network's file it recovers every
// volume; without it nobody can. It prints as the owner's public identity.
type Secret struct{ key *stripe.Key }

// NewSecret makes a new owner.
func NewSecret() Secret {
	var key stripe.Key
	rand.Read(key[:])
	return Secret{&key}
}

// Encode returns the secret as a text file.
func (s Secret) Encode() []byte { return keyring.SecretFile.Encode(*s.key) }

// ParseSecret reads what Encode returned.
func ParseSecret(data []byte) (Secret, error) {
	seed, err := keyring.SecretFile.Decode(data)
	return Secret{(*stripe.Key)(&seed)}, err
}

// Owner returns the identity that nodes know the owner by.
func (s Secret) Owner() ledger.Identity { return ledger.IdentityOf(keyring.SigningKey(*s.key)) }

// Verifier returns the key for audit.Options that verifies all of the owner's delegated volumes, whatever their auditors do.
func (s Secret) Verifier() dpos.Verifier { return keyring.DelegatedKey(*s.key) }

// Roots returns the reader for audit.Options that knows what each of the owner's versions needs, stated or not.
func (s Secret) Roots() audit.RootReader { return keyring.Roots(s.key) }

func (s Secret) String() string { return "the secret of owner " + s.Owner().String() }

// LogValue implements slog.LogValuer.
func (s Secret) LogValue() slog.Value { return slog.StringValue(s.String()) }
