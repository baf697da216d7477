package por

import (
	"errors"

	"github.com/storna/storna/proofs/internal/poly"
)

// ErrPowers reports powers with which no valid proof could be made.
var ErrPowers = errors.New("the key's powers are malformed or belong to another key")

// Powers is the large half of a public key, which only storage nodes need.
// It is safe for concurrent use.
type Powers poly.Basis

func (p *Powers) basis() *poly.Basis { return (*poly.Basis)(p) }

// Bytes returns PowersSize bytes: each point's x and y, big-endian.
func (p *Powers) Bytes() []byte { return p.basis().Bytes() }

// ParsePowers reads what Bytes returned. Powers from anyone else must then pass Check.
func ParsePowers(raw []byte) (*Powers, error) {
	basis, ok := poly.ParseBasis(raw)
	if !ok {
		return nil, ErrPowers
	}
	return (*Powers)(basis), nil
}

// Check reports whether these are the powers of key's β, so that an owner
// cannot hand a storage node powers that make its honest proofs fail.
func (p *Powers) Check(key PublicKey) error {
	if !p.basis().ArePowers(key.v, key.z) {
		return ErrPowers
	}
	return nil
}
