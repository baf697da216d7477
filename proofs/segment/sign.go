package segment

import (
	"encoding/binary"
	"errors"
	"math"
	"math/big"
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/msm"
	"github.com/storna/storna/proofs/por"
)

const (
	labelSize     = 20
	signatureSize = bls.SizeOfG1AffineCompressed
	recordSize    = labelSize + signatureSize
	tupleDomain   = "STORNAD-V01-CS02-with-BLS12381G1_XMD:SHA-256_SSWU_RO_"

	// KeySize is the length of a public key: por's, and then the index key.
	KeySize = por.KeySize + bls.SizeOfG2AffineCompressed
)

// ErrTuples reports labels that the owner did not sign for their places.
var ErrTuples = errors.New("the index tuples are not those of the table of segments")

// A tuple is what the owner signs for each chunk.
type tuple struct {
	place
	label por.Label
}

func (t tuple) Bytes() []byte {
	return append(binary.BigEndian.AppendUint16(t.append(nil), t.local), t.label.Bytes()...)
}

func tuplesOf(labels []por.Label) []tuple {
	s, tuples := of(labels), make([]tuple, len(labels))
	for i, label := range labels {
		tuples[i] = tuple{place{s, uint16(i)}, label}
	}
	return tuples
}

// A SecretKey signs tuples. It is safe for concurrent use.
type SecretKey struct{ secret *big.Int }

// NewSecretKey derives a key from 32 secret bytes.
func NewSecretKey(seed [32]byte) SecretKey {
	return SecretKey{curve.Integer(new(curve.DrawScalar(digest.NewStream("index-key", seed[:]))))}
}

// Public returns the key that verifies answers for chunks tagged under tags.
func (k SecretKey) Public(tags por.PublicKey) []byte {
	return append(tags.Bytes(), new(new(bls.G2Affine).ScalarMultiplicationBase(k.secret).Bytes())[:]...)
}

// CheckKey reports whether key is well-formed.
func CheckKey(key []byte) error {
	_, err := indexKey(key)
	if err == nil {
		_, err = por.ParsePublicKey(key[:por.KeySize])
	}
	return err
}

func indexKey(key []byte) (point bls.G2Affine, err error) {
	if len(key) != KeySize {
		return point, por.ErrKey
	}
	point, ok := curve.ParseG2(key[por.KeySize:])
	if !ok {
		return point, por.ErrKey
	}
	return point, nil
}

// Signed is one segment as a storage node keeps it: each label, followed by its tuple's signature.
type Signed []byte

// Sign signs a segment's labels, on all cores.
func (k SecretKey) Sign(labels []por.Label) Signed {
	signed, hashes := make(Signed, len(labels)*recordSize), curve.Hash(tupleDomain, tuplesOf(labels), 0)
	parallel.Each(len(labels), 0, func(i int) {
		signature := curve.Affine(curve.Multiply(&hashes[i], k.secret))
		copy(signed[i*recordSize:], slices.Concat(labels[i].Bytes(), new(signature.Bytes())[:]))
	})
	return signed
}

func (s Signed) label(i int) por.Label {
	record := s[i*recordSize:]
	return por.Label{Extent: por.Extent(record), Offset: binary.BigEndian.Uint32(record[16:])}
}

func (s Signed) signature(i int) (bls.G1Affine, bool) {
	return curve.Decompress([signatureSize]byte(s[i*recordSize+labelSize:]))
}

// Labels returns the segment's labels.
func (s Signed) Labels() []por.Label {
	labels := make([]por.Label, len(s)/recordSize)
	for i := range labels {
		labels[i] = s.label(i)
	}
	return labels
}

// Check reports whether this is the segment that name is the Label of, with
// every signature valid, so that an owner cannot make honest answers fail.
func (s Signed) Check(key []byte, name por.Label) error {
	public, err := indexKey(key)
	if err != nil {
		return err
	}
	labels := s.Labels()
	if len(s)%recordSize != 0 || len(labels) < 1 || len(labels) > MaxSize || of(labels).Label() != name {
		return ErrTuples
	}
	signatures, weights := make([]bls.G1Affine, len(labels)), make([]fr.Element, len(labels))
	for i, label := range labels {
		var ok bool
		if signatures[i], ok = s.signature(i); !ok || label.Offset == math.MaxUint32 { // no extent is that long
			return ErrTuples
		}
		weights[i] = curve.RandomWeight()
	}
	if !bls.IsInSubGroupBatchG1(signatures) || !signs(public, signatures, curve.Hash(tupleDomain, tuplesOf(labels), 0), weights) {
		return ErrTuples
	}
	return nil
}

// signs checks a combination of signatures against the same one of hashes, whose cofactor is not yet cleared.
func signs(key bls.G2Affine, signatures, hashes []bls.G1Affine, weights []fr.Element) bool {
	hash := msm.Sum(hashes, weights, 1)
	return curve.PairsToOne([]bls.G1Affine{curve.Negated(msm.Sum(signatures, weights, 1)), curve.Affine(hash.ClearCofactor(hash))}, curve.G2, key)
}
