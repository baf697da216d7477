package por

import (
	"errors"
	"math/big"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/digest"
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
	alpha, beta := drawScalar(stream), drawScalar(stream)
	key := &SecretKey{alpha: alpha, alphaInt: integer(&alpha), betaPowers: make(fr.Vector, maxTerms)}
	key.betaPowers[0].SetOne()
	for j := 1; j < maxTerms; j++ {
		key.betaPowers[j].Mul(&key.betaPowers[j-1], &beta)
	}
	key.public.v.ScalarMultiplicationBase(key.alphaInt)
	key.public.z.ScalarMultiplication(&key.public.v, integer(&beta))
	return key
}

// drawScalar reduces 512 bits, which leaves no measurable bias.
func drawScalar(stream *digest.Stream) (scalar fr.Element) {
	high, low := stream.Next(), stream.Next()
	return *scalar.SetBytes(append(high[:], low[:]...))
}

// Public returns the key that verifies k's tags.
func (k *SecretKey) Public() PublicKey { return k.public }

// Powers computes what a storage node needs to check k's tags and to prove.
func (k *SecretKey) Powers() *Powers {
	return &Powers{points: bls.BatchScalarMultiplicationG1(&g1, k.betaPowers)}
}

// Tag authenticates a chunk of 1 to ChunkSize bytes.
func (k *SecretKey) Tag(label Label, chunk []byte) (Tag, error) {
	var atBeta fr.Element
	err := withPolynomial(chunk, func(terms fr.Vector) {
		atBeta = terms.InnerProduct(k.betaPowers[:len(terms)])
	})
	if err != nil {
		return Tag{}, err
	}
	var point bls.G1Jac
	point.FromAffine(&hashLabels([]Label{label}, 1)[0])
	point.ScalarMultiplication(point.ClearCofactor(&point), k.alphaInt)
	addGeneratorMultiple(&point, atBeta.Mul(&atBeta, &k.alpha))
	tag := affine(&point)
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
	var key PublicKey
	for i, point := range []*bls.G2Affine{&key.v, &key.z} {
		// The pairing skips infinity, so such a key would verify anything.
		if _, err := point.SetBytes(raw[i*KeySize/2:][:KeySize/2]); err != nil || point.IsInfinity() {
			return PublicKey{}, ErrKey
		}
	}
	return key, nil
}
