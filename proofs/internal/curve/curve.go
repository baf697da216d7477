package por

import (
	"bytes"
	"crypto/rand"
	"math/big"
	"sync"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

var _, _, g1, g2 = bls.Generators()

func integer(e *fr.Element) *big.Int { return e.BigInt(new(big.Int)) }

func affine(p *bls.G1Jac) bls.G1Affine { return *new(bls.G1Affine).FromJacobian(p) }

func negated(p *bls.G1Jac) bls.G1Affine { return affine(new(bls.G1Jac).Neg(p)) }

// pairsToOne reports whether the product of e(left[i], right[i]) is one.
func pairsToOne(left []bls.G1Affine, right ...bls.G2Affine) bool {
	ok, err := bls.PairingCheck(left, right)
	return ok && err == nil
}

// randomWeight returns a 128-bit batch weight that the prover cannot predict.
func randomWeight() (weight fr.Element) {
	var raw [16]byte
	rand.Read(raw[:])
	return *weight.SetBytes(raw[:])
}

// decompress reads a finite point on the curve, in or outside the subgroup.
func decompress(raw [TagSize]byte) (point bls.G1Affine, ok bool) {
	err := bls.NewDecoder(bytes.NewReader(raw[:]), bls.NoSubgroupChecks()).Decode(&point)
	return point, err == nil && !point.IsInfinity()
}

// generatorTable[i][d-1] is d·256^i·g1.
var generatorTable = sync.OnceValue(func() (table [fr.Bytes][]bls.G1Affine) {
	var base bls.G1Jac
	base.FromAffine(&g1)
	for i := range table {
		row, next := make([]bls.G1Jac, 255), base
		for d := range row {
			row[d] = next
			next.AddAssign(&base)
		}
		table[i], base = bls.BatchJacobianToAffineG1(row), next
	}
	return table
})

// addGeneratorMultiple adds scalar·g1 to sum with 32 additions and no doubling.
func addGeneratorMultiple(sum *bls.G1Jac, scalar *fr.Element) {
	table := generatorTable()
	for i, digit := range scalar.Bytes() {
		if digit != 0 {
			sum.AddMixed(&table[fr.Bytes-1-i][digit-1])
		}
	}
}
