package bench

import (
	"crypto/rand"
	"encoding/binary"
	"math/big"
	"slices"

	"github.com/consensys/gnark-crypto/ecc"
	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/proofs/por"
)

// plain is the baseline: Duan et al.'s Fig. 8 with the best that the library offers as it is, in its
// vector, multi-exponentiation and pairing routines. It is for one goroutine.
type plain struct {
	alpha      fr.Element
	betaPowers fr.Vector
	powers     []bls.G1Affine
	lines      [][2][len(bls.LoopCounter) - 1]bls.LineEvaluationAff // of the three fixed points that a proof is paired with
	terms      fr.Vector
}

type plainChallenge struct {
	labels  []por.Label
	weights fr.Vector
	point   fr.Element
}

type plainProof struct {
	tag, quotient bls.G1Affine
	value         fr.Element
}

const sectors = (por.ChunkSize + 30) / 31

var (
	_, _, g1, g2 = bls.Generators()
	oneTask      = ecc.MultiExpConfig{NbTasks: 1}
)

func integer(e fr.Element) *big.Int { return e.BigInt(new(big.Int)) }

func randomScalar(bytes int) (e fr.Element) {
	raw := make([]byte, bytes)
	rand.Read(raw)
	return *e.SetBytes(raw)
}

func newPlain() *plain {
	p, beta := &plain{alpha: randomScalar(48), betaPowers: fr.Vector{fr.One()}}, randomScalar(48)
	for j := 1; j < sectors; j++ {
		p.betaPowers = append(p.betaPowers, *new(fr.Element).Mul(&p.betaPowers[j-1], &beta))
	}
	p.powers = bls.BatchScalarMultiplicationG1(&g1, p.betaPowers)
	var v, z bls.G2Affine
	z.ScalarMultiplication(v.ScalarMultiplicationBase(integer(p.alpha)), integer(beta))
	p.lines, p.terms = append(p.lines, bls.PrecomputeLines(g2), bls.PrecomputeLines(v), bls.PrecomputeLines(z)), make(fr.Vector, sectors)
	return p
}

func newPlainChallenge(labels []por.Label) plainChallenge {
	c := plainChallenge{labels: labels, point: randomScalar(48)}
	for range labels {
		c.weights = append(c.weights, randomScalar(16))
	}
	return c
}

// polynomial returns a chunk's sectors, until its next call. They go straight into the limbs, which only scales them all alike.
func (p *plain) polynomial(chunk []byte) fr.Vector {
	word := binary.LittleEndian.Uint64
	var last [fr.Bytes]byte
	for j := range p.terms {
		sector := chunk[31*j:]
		if len(sector) < fr.Bytes {
			copy(last[:], sector)
			sector = last[:]
		}
		p.terms[j] = fr.Element{word(sector), word(sector[8:]), word(sector[16:]), word(sector[24:]) << 8 >> 8}
	}
	return p.terms
}

func hashLabel(label por.Label) bls.G1Affine {
	return must.Get(bls.HashToG1(label.Bytes(), []byte("baseline")))
}

func (p *plain) tag(label por.Label, chunk []byte) (tag bls.G1Affine) {
	terms, hashed := p.polynomial(chunk), hashLabel(label)
	atBeta := terms.InnerProduct(p.betaPowers)
	return *tag.FromJacobian(new(bls.G1Jac).JointScalarMultiplicationBase(&hashed, integer(*atBeta.Mul(&atBeta, &p.alpha)), integer(p.alpha)))
}

func (p *plain) prove(c plainChallenge, chunks [][]byte, tags []bls.G1Affine) (proof plainProof) {
	sum := make(fr.Vector, sectors)
	for i, chunk := range chunks {
		terms := p.polynomial(chunk)
		terms.ScalarMul(terms, &c.weights[i])
		sum.Add(sum, terms)
	}
	for j := sectors - 2; j >= 0; j-- {
		sum[j].Add(&sum[j], new(fr.Element).Mul(&sum[j+1], &c.point))
	}
	must.Get(proof.tag.MultiExp(tags, c.weights, oneTask))
	must.Get(proof.quotient.MultiExp(p.powers[:sectors-1], sum[1:], oneTask))
	proof.value = sum[0]
	return proof
}

func (p *plain) verify(c plainChallenge, proof plainProof) bool {
	points := make([]bls.G1Affine, len(c.labels))
	for i, label := range c.labels {
		points[i] = hashLabel(label)
	}
	var signed, shift bls.G1Affine
	must.Get(signed.MultiExp(points, c.weights, oneTask))
	shift.FromJacobian(new(bls.G1Jac).JointScalarMultiplicationBase(&proof.quotient, integer(proof.value), integer(*new(fr.Element).Neg(&c.point))))
	left := []bls.G1Affine{*new(bls.G1Affine).Neg(&proof.tag), *signed.Add(&signed, &shift), proof.quotient}
	// The library overwrites the lines that it is given.
	return proof.tag.IsInSubGroup() && proof.quotient.IsInSubGroup() && must.Get(bls.PairingCheckFixedQ(left, slices.Clone(p.lines)))
}
