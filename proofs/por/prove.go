package por

import (
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/digest"
	"github.com/storna/storna/proofs/por/internal/msm"
)

// A Challenge names chunks and the weights to blend them with.
type Challenge struct {
	labels  []Label
	weights []fr.Element
	point   fr.Element
}

// An Index lists the chunks that a challenge can fall on.
type Index interface {
	// Count returns the number of chunks.
	Count() uint64
	// At returns the labels at positions, which ascend and are below Count.
	At(positions []uint64) []Label
}

// NewChallenge derives from seed a challenge on count chunks, or on all if there are fewer.
func NewChallenge(seed [32]byte, index Index, count int) Challenge {
	stream := digest.NewStream("por-challenge", seed[:])
	c := Challenge{labels: index.At(stream.Distinct(count, index.Count()))}
	c.weights = make([]fr.Element, len(c.labels))
	for i := range c.weights {
		block := stream.Next()
		c.weights[i].SetBytes(block[:16])
	}
	c.point = drawScalar(stream)
	return c
}

// Labels returns the challenged chunks.
func (c Challenge) Labels() []Label { return slices.Clone(c.labels) }

// A ReadFunc returns a stored chunk, which need only stay valid until the next call.
type ReadFunc func(Label) ([]byte, Tag, error)

// Prove answers a challenge with ProofSize bytes, on one core.
func Prove(powers *Powers, challenge Challenge, read ReadFunc) ([]byte, error) {
	if len(challenge.labels) == 0 {
		return nil, errNoChunks
	}
	var chunks blend
	tags := make([]bls.G1Affine, len(challenge.labels))
	for i, label := range challenge.labels {
		chunk, tag, err := read(label)
		if err != nil {
			return nil, err
		}
		var ok bool
		if tags[i], ok = decompress(tag); !ok {
			return nil, ErrTag
		}
		if err := chunks.add(chunk, &challenge.weights[i]); err != nil {
			return nil, err
		}
	}
	// Horner's rule in place leaves f(r) first and (f(x) - f(r))/(x - r) after it.
	terms := chunks.terms
	for j := len(terms) - 2; j >= 0; j-- {
		var carried fr.Element
		terms[j].Add(&terms[j], carried.Mul(&terms[j+1], &challenge.point))
	}
	return proof{
		tag:      affine(msm.Sum(tags, challenge.weights, 1)),
		value:    terms[0],
		quotient: affine(powers.commit(terms[1:], 1)),
	}.bytes(), nil
}
