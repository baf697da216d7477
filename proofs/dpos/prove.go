package dpos

import (
	"errors"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/poly"
	"github.com/storna/storna/proofs/por"
)

const pointSize = bls.SizeOfG1AffineCompressed

// ProofSize is the length of a proof.
const ProofSize = 3*fr.Bytes + 3*pointSize

var errNoChunks = errors.New("the challenge names no chunk")

// A Challenge is drawn from Seed, on that many Chunks of Index, as por draws it.
type Challenge struct {
	Seed   [32]byte
	Index  por.Index
	Chunks int
}

func (c Challenge) expand() ([]por.Label, []fr.Element, fr.Element) {
	positions, weights, point := poly.Draw(c.Seed, c.Chunks, c.Index.Count())
	return c.Index.At(positions), weights, point
}

type proof struct {
	value, sigma, t         fr.Element
	quotient, atAlpha, beta bls.G1Affine
}

func (p *proof) scalars() []*fr.Element { return []*fr.Element{&p.value, &p.sigma, &p.t} }

func (p *proof) points() []*bls.G1Affine { return []*bls.G1Affine{&p.quotient, &p.atAlpha, &p.beta} }

func (p *proof) bytes() (raw []byte) {
	for _, scalar := range p.scalars() {
		raw = append(raw, scalar.Marshal()...)
	}
	for _, point := range p.points() {
		raw = append(raw, new(point.Bytes())[:]...)
	}
	return raw
}

func parseProof(raw []byte) (p proof, ok bool) {
	if len(raw) != ProofSize {
		return p, false
	}
	for i, scalar := range p.scalars() {
		if scalar.SetBytesCanonical(raw[i*fr.Bytes:][:fr.Bytes]) != nil {
			return p, false
		}
	}
	for i, point := range p.points() {
		if *point, ok = curve.ParseG1(raw[3*fr.Bytes+i*pointSize:]); !ok {
			return p, false
		}
	}
	return p, true
}

// A ReadFunc returns a stored chunk, its own tag, and its AuditTag's Tag. The chunk need only stay valid until the next call.
type ReadFunc func(por.Label) (chunk []byte, tag, audit por.Tag, err error)

// Prove answers a challenge with ProofSize bytes, on one core.
func Prove(chunkPowers, auditPowers *por.Powers, challenge Challenge, read ReadFunc) ([]byte, error) {
	labels, weights, point := challenge.expand()
	if len(labels) == 0 {
		return nil, errNoChunks
	}
	var p proof
	var chunks poly.Blend
	for i, label := range labels {
		chunk, tag, audit, err := read(label)
		if err != nil {
			return nil, err
		}
		if err := chunks.Add(chunk, &weights[i]); err != nil {
			return nil, err
		}
		var term fr.Element
		p.sigma.Add(&p.sigma, term.SetBytes(tag[:fr.Bytes]).Mul(&term, &weights[i]))
		p.t.Add(&p.t, term.SetBytes(audit[:fr.Bytes]).Mul(&term, &weights[i]))
	}
	g, h := (*poly.Basis)(chunkPowers), (*poly.Basis)(auditPowers)
	p.atAlpha, p.beta = curve.Affine(g.Commit(chunks.Terms, 1)), curve.Affine(h.Commit(chunks.Terms, 1))
	value, quotient := chunks.Open(&point)
	p.value, p.quotient = value, curve.Affine(g.Commit(quotient, 1))
	return p.bytes(), nil
}
