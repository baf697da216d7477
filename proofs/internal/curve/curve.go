// Package curve holds what the schemes on BLS12-381 share.
package curve

import (
	"bytes"
	"crypto/rand"
	"math/big"
	"sync"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/digest"
)

var _, _, g1, g2 = bls.Generators()

// The standard generators.
var (
	G1 = g1
	G2 = g2
)

// Integer converts a scalar.
func Integer(e *fr.Element) *big.Int { return e.BigInt(new(big.Int)) }

// Affine converts a point.
func Affine(p *bls.G1Jac) bls.G1Affine { return *new(bls.G1Affine).FromJacobian(p) }

// allAffine converts points with one inversion, and unlike the library starts no goroutine.
func allAffine(points []bls.G1Jac) []bls.G1Affine {
	affine, zs := make([]bls.G1Affine, len(points)), make([]fp.Element, len(points))
	for i := range points {
		zs[i] = points[i].Z
	}
	for i, inverse := range fp.BatchInvert(zs) {
		p := &affine[i]
		p.X.Square(&inverse)
		p.Y.Mul(&points[i].Y, &inverse).Mul(&p.Y, &p.X)
		p.X.Mul(&p.X, &points[i].X)
	}
	return affine
}

// Negated returns -p.
func Negated(p *bls.G1Jac) bls.G1Affine { return Affine(new(bls.G1Jac).Neg(p)) }

// PairsToOne reports whether the product of e(left[i], right[i]) is one.
func PairsToOne(left []bls.G1Affine, right ...bls.G2Affine) bool {
	ok, err := bls.PairingCheck(left, right)
	return ok && err == nil
}

// RandomWeight returns a 128-bit batch weight that the prover cannot predict.
func RandomWeight() (weight fr.Element) {
	var raw [16]byte
	rand.Read(raw[:])
	return *weight.SetBytes(raw[:])
}

// Decompress reads a finite point on the curve, in or outside the subgroup.
func Decompress(raw [bls.SizeOfG1AffineCompressed]byte) (point bls.G1Affine, ok bool) {
	err := bls.NewDecoder(bytes.NewReader(raw[:]), bls.NoSubgroupChecks()).Decode(&point)
	return point, err == nil && !point.IsInfinity()
}

// ParseG1 reads a finite point of G1 from the start of raw.
func ParseG1(raw []byte) (point bls.G1Affine, ok bool) {
	point, ok = Decompress([bls.SizeOfG1AffineCompressed]byte(raw))
	return point, ok && point.IsInSubGroup()
}

// ParseG2 reads a finite point of G2 from the start of raw. The pairing skips
// infinity, so a key that held it would verify anything.
func ParseG2(raw []byte) (point bls.G2Affine, ok bool) {
	_, err := point.SetBytes(raw[:bls.SizeOfG2AffineCompressed])
	return point, err == nil && !point.IsInfinity()
}

// DrawScalar reduces 512 bits, which leaves no measurable bias.
func DrawScalar(stream *digest.Stream) (scalar fr.Element) {
	high, low := stream.Next(), stream.Next()
	return *scalar.SetBytes(append(high[:], low[:]...))
}

// generatorTable[i][d-1] is d·256^i·g1, for d from 1 to 256.
var generatorTable = sync.OnceValue(func() (table [fr.Bytes][]bls.G1Affine) {
	var base bls.G1Jac
	base.FromAffine(&G1)
	for i := range table {
		row, next := make([]bls.G1Jac, 256), base
		for d := range row {
			row[d] = next
			next.AddAssign(&base)
		}
		table[i], base = bls.BatchJacobianToAffineG1(row), row[255]
	}
	return table
})

// AddGeneratorMultiple adds scalar·g1 to sum with 32 additions and no doubling.
func AddGeneratorMultiple(sum *bls.G1Jac, scalar *fr.Element) {
	table := generatorTable()
	for i, digit := range scalar.Bytes() {
		if digit != 0 {
			sum.AddMixed(&table[fr.Bytes-1-i][digit-1])
		}
	}
}
