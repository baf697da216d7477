package por

import (
	"errors"
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/msm"
)

var (
	// ErrEncoding reports bytes that are not a proof at all.
	ErrEncoding = errors.New("the proof is not two finite points of G1 and a scalar")
	// ErrProof reports a well-formed proof that does not answer its challenge.
	ErrProof = errors.New("the proof does not answer its challenge")

	errNoChunks = errors.New("the challenge names no chunk")
)

type proof struct {
	tag      bls.G1Affine
	value    fr.Element
	quotient bls.G1Affine
}

func (p proof) bytes() []byte {
	tag, value, quotient := p.tag.Bytes(), p.value.Bytes(), p.quotient.Bytes()
	return slices.Concat(tag[:], value[:], quotient[:])
}

func parseProof(raw []byte) (p proof, err error) {
	if len(raw) != ProofSize || p.value.SetBytesCanonical(raw[TagSize:][:fr.Bytes]) != nil {
		return p, ErrEncoding
	}
	for i, point := range []*bls.G1Affine{&p.tag, &p.quotient} {
		var ok bool
		if *point, ok = curve.ParseG1(raw[i*(TagSize+fr.Bytes):]); !ok {
			return p, ErrEncoding
		}
	}
	return p, nil
}

// A Statement says that Proof answers Challenge for the chunks tagged under Key.
type Statement struct {
	Key       []byte
	Challenge Challenge
	Proof     []byte
}

// Verify checks statements on up to workers cores (all, if 0) and returns each
// one's error. Valid statements under one key cost three pairings together,
// and an invalid one never changes the result for another.
func Verify(statements []Statement, workers int) []error {
	errs := make([]error, len(statements))
	curve.InBatches(len(statements), workers, func(i int) []byte { return statements[i].Key }, func(members []int, workers int) {
		(&batch{statements: statements, errs: errs, workers: workers}).verify(members)
	})
	return errs
}

// A batch verifies statements under one key.
type batch struct {
	statements []Statement
	errs       []error
	workers    int
	key        PublicKey
	hashed     map[Label]bls.G1Affine
}

type parsed struct {
	proof
	position int
}

func (b *batch) verify(members []int) {
	var keyErr error
	b.key, keyErr = ParsePublicKey(b.statements[members[0]].Key)
	items := make([]parsed, len(members))
	parallel.Each(len(members), b.workers, func(i int) {
		position := members[i]
		items[i].position = position
		switch statement := b.statements[position]; {
		case keyErr != nil:
			b.errs[position] = keyErr
		case len(statement.Challenge.labels) == 0:
			b.errs[position] = errNoChunks
		default:
			items[i].proof, b.errs[position] = parseProof(statement.Proof)
		}
	})
	items = slices.DeleteFunc(items, func(item parsed) bool { return b.errs[item.position] != nil })
	b.hashLabels(items)
	curve.Bisect(items, b.holds, func(item parsed) { b.errs[item.position] = ErrProof })
}

func (b *batch) hashLabels(items []parsed) {
	b.hashed = map[Label]bls.G1Affine{}
	var labels []Label
	for _, item := range items {
		for _, label := range b.statements[item.position].Challenge.labels {
			if _, seen := b.hashed[label]; !seen {
				b.hashed[label] = bls.G1Affine{}
				labels = append(labels, label)
			}
		}
	}
	for i, point := range hashLabels(labels, b.workers) {
		b.hashed[labels[i]] = point
	}
}

// holds checks a random combination of the items' equations
//
//	e(σ, g2) = e(h + y·g1 − r·φ, v) · e(φ, z).
func (b *batch) holds(items []parsed) bool {
	var (
		weights, shifts, labelWeights []fr.Element
		tags, quotients, labels       []bls.G1Affine
		values, product               fr.Element
		placeOf                       = map[Label]int{}
	)
	for i, item := range items {
		challenge := b.statements[item.position].Challenge
		weight := fr.One() // one fixed weight costs no soundness, and halves a lone proof's scalars
		if i > 0 {
			weight = curve.RandomWeight()
		}
		weights, tags, quotients = append(weights, weight), append(tags, item.tag), append(quotients, item.quotient)
		shifts = append(shifts, *product.Mul(&weight, &challenge.point))
		values.Add(&values, product.Mul(&weight, &item.value))
		for j, label := range challenge.labels {
			place, seen := placeOf[label]
			if !seen {
				place, placeOf[label] = len(labels), len(labels)
				labels, labelWeights = append(labels, b.hashed[label]), append(labelWeights, fr.Element{})
			}
			labelWeights[place].Add(&labelWeights[place], product.Mul(&weight, &challenge.weights[j]))
		}
	}
	signed := msm.Sum(labels, labelWeights, b.workers)
	signed.ClearCofactor(signed).SubAssign(msm.Sum(quotients, shifts, b.workers))
	curve.AddGeneratorMultiple(signed, &values)
	left := []bls.G1Affine{curve.Negated(msm.Sum(tags, weights, b.workers)), curve.Affine(signed), curve.Affine(msm.Sum(quotients, weights, b.workers))}
	return curve.PairsToOne(left, curve.G2, b.key.v, b.key.z)
}
