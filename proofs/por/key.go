package por

import (
	"errors"
	"math/big"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/digest"
	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/poly"
)

// ErrKey reports a public key that is not two finite points of G2.
var ErrKey = errors.New("the verification key is malformed")

// A SecretKey makes tags. It is safe for concurrent use.
type SecretKey struct {
	alpha      fr.Element
	alphaInt   *big.Int
	betaPowers fr.Vector
	public     PublicKey
}

// NewSecretKey derives a key from 32 secret bytes.
func NewSecretKey(seed [32]byte) *SecretKey {
	stream := digest.NewStream("tag-key", seed[:])
	alpha, beta := curve.DrawScalar(stream), curve.DrawScalar(stream)
	key := &SecretKey{alpha: alpha, alphaInt: curve.Integer(&alpha), betaPowers: poly.PowersOf(&beta)}
	key.public.v.ScalarMultiplicationBase(key.alphaInt)
	key.public.z.ScalarMultiplication(&key.public.v, curve.Integer(&beta))
	return key
}

// Public returns the key that verifies k's tags.
func (k *SecretKey) Public() PublicKey { return k.public }

// Powers computes what a storage node needs to check k's tags and to prove.
func (k *SecretKey) Powers() *Powers {
	return (*Powers)(poly.NewBasis(k.betaPowers))
}

// Tag authenticates a chunk of 1 to ChunkSize bytes.
func (k *SecretKey) Tag(label Label, chunk []byte) (Tag, error) {
	var atBeta fr.Element
	err := poly.With(chunk, func(terms fr.Vector) {
		atBeta = terms.InnerProduct(k.betaPowers[:len(terms)])
	})
	if err != nil {
		return Tag{}, err
	}
	point := curve.Multiply(&hashLabels([]Label{label}, 1)[0], k.alphaInt)
	curve.AddGeneratorMultiple(point, atBeta.Mul(&atBeta, &k.alpha))
	tag := curve.Affine(point)
	return tag.Bytes(), nil
}

// A PublicKey verifies tags and proofs.
type PublicKey struct{ v, z bls.G2Affine }

// Bytes returns the key's KeySize bytes.
func (k PublicKey) Bytes() []byte {
	v, z := k.v.Bytes(), k.z.Bytes()
	return append(v[:], z[:]...)
}

// ParsePublicKey reads what Bytes returned.
func ParsePublicKey(raw []byte) (PublicKey, error) {
	if len(raw) != KeySize {
		return PublicKey{}, ErrKey
	}
	v, vValid := curve.ParseG2(raw)
	z, zValid := curve.ParseG2(raw[KeySize/2:])
	if !vValid || !zValid {
		return PublicKey{}, ErrKey
	}
	return PublicKey{v, z}, nil
}
