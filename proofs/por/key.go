package por

import (
	"errors"
	"fmt"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/lanes"
	"github.com/storna/storna/proofs/internal/poly"
)

// ErrKey reports a public key that is not two finite points of G2.
var ErrKey = errors.New("the verification key is malformed")

// TagsAtOnce is how many chunks Tags works on together. A multiple of it is the cheapest for each.
const TagsAtOnce = lanes.Width

// A SecretKey makes tags. It is safe for concurrent use.
type SecretKey struct {
	alpha      fr.Element
	timesAlpha *curve.Multiplier
	atBeta     *poly.Evaluator
	betaPowers fr.Vector
	public     PublicKey
}

// NewSecretKey derives a key from 32 secret bytes.
func NewSecretKey(seed [32]byte) *SecretKey {
	stream := digest.NewStream("tag-key", seed[:])
	alpha, beta := curve.DrawScalar(stream), curve.DrawScalar(stream)
	key := &SecretKey{alpha: alpha, timesAlpha: curve.NewMultiplier(&alpha), betaPowers: poly.PowersOf(&beta)}
	key.atBeta = poly.NewEvaluator(key.betaPowers)
	key.public.v.ScalarMultiplicationBase(curve.Integer(&alpha))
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
	tags, err := k.Tags([]Label{label}, [][]byte{chunk})
	if err != nil {
		return Tag{}, err
	}
	return tags[0], nil
}

// Tags is Tag for each label and its chunk, on one core. With AVX-512 IFMA,
// up to TagsAtOnce take little longer than one.
func (k *SecretKey) Tags(labels []Label, chunks [][]byte) ([]Tag, error) {
	if len(labels) != len(chunks) {
		return nil, fmt.Errorf("there are %d labels for %d chunks", len(labels), len(chunks))
	}
	shifts := make([]fr.Element, len(chunks))
	for i, chunk := range chunks {
		value, err := k.atBeta.Evaluate(chunk)
		if err != nil {
			return nil, err
		}
		shifts[i].Mul(&value, &k.alpha)
	}
	tags := make([]Tag, len(labels))
	for i, point := range k.timesAlpha.MultiplyAndShift(hashLabels(labels, 1), shifts) {
		tags[i] = point.Bytes()
	}
	return tags, nil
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
