package por

import (
	"errors"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/proofs/por/internal/msm"
)

// ErrPowers reports powers with which no valid proof could be made.
var ErrPowers = errors.New("the key's powers are malformed or belong to another key")

// Powers is the large half of a public key, which only storage nodes need.
// It is safe for concurrent use.
type Powers struct{ points []bls.G1Affine }

// Bytes returns PowersSize bytes: each point's x and y, big-endian.
func (p *Powers) Bytes() []byte {
	raw := make([]byte, 0, PowersSize)
	for i := range p.points {
		x, y := p.points[i].X.Bytes(), p.points[i].Y.Bytes()
		raw = append(append(raw, x[:]...), y[:]...)
	}
	return raw
}

// ParsePowers reads what Bytes returned. Powers from anyone else must then pass Check.
func ParsePowers(raw []byte) (*Powers, error) {
	if len(raw) != PowersSize {
		return nil, ErrPowers
	}
	points := make([]bls.G1Affine, maxTerms)
	for i := range points {
		x, y := raw[2*i*fp.Bytes:][:fp.Bytes], raw[(2*i+1)*fp.Bytes:][:fp.Bytes]
		if points[i].X.SetBytesCanonical(x) != nil || points[i].Y.SetBytesCanonical(y) != nil {
			return nil, ErrPowers
		}
		if !points[i].IsOnCurve() {
			return nil, ErrPowers
		}
	}
	return &Powers{points: points}, nil
}

// Check reports whether these are the powers of key's β, so that an owner
// cannot hand a storage node powers that make its honest proofs fail.
func (p *Powers) Check(key PublicKey) error {
	if !p.points[0].Equal(&g1) {
		return ErrPowers
	}
	if !bls.IsInSubGroupBatchG1(p.points) {
		return ErrPowers
	}
	weights := make([]fr.Element, maxTerms-1)
	for j := range weights {
		weights[j] = randomWeight()
	}
	lower, upper := msm.Sum(p.points[:maxTerms-1], weights, 0), msm.Sum(p.points[1:], weights, 0)
	if !pairsToOne([]bls.G1Affine{affine(upper), negated(lower)}, key.v, key.z) {
		return ErrPowers
	}
	return nil
}

// commit returns f(β)·g1 for the polynomial f with these coefficients.
func (p *Powers) commit(terms fr.Vector, workers int) *bls.G1Jac {
	return msm.Sum(p.points[:len(terms)], terms, workers)
}
