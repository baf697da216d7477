package curve

import (
	"math/big"
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/hash_to_curve"

	"github.com/storna/storna/internal/plumbing/parallel"
)

// hashGroup is how many messages share their inversions.
const hashGroup = 64

var rootOfMinusZ = new(fp.Element).Sqrt(new(fp.Element).Neg(new(hash_to_curve.G1SSWUIsogenyZ())))

// Hash is RFC 9380's hash to G1 short of its last step, clearing the
// cofactor. That step is linear, so a weighted sum of hashes takes it once.
// The isogeny is linear too, so each message's two points are added before it.
func Hash[M interface{ Bytes() []byte }](domain string, messages []M, workers int) []bls.G1Affine {
	points := make([]bls.G1Affine, len(messages))
	parallel.Each((len(messages)+hashGroup-1)/hashGroup, workers, func(group int) {
		begin, end := group*hashGroup, min((group+1)*hashGroup, len(messages))
		addPairs(points[begin:end], mapMessages(domain, messages[begin:end]))
		applyIsogeny(points[begin:end])
	})
	return points
}

// Multiply returns scalar times the full hash, given a point from Hash.
func Multiply(hashed *bls.G1Affine, scalar *big.Int) *bls.G1Jac {
	point := new(bls.G1Jac).FromAffine(hashed)
	return point.ScalarMultiplication(point.ClearCofactor(point), scalar)
}

// mapMessages returns two points of the isogenous curve for each message.
func mapMessages[M interface{ Bytes() []byte }](domain string, messages []M) []bls.G1Affine {
	fields := make([]fp.Element, 0, 2*len(messages))
	for _, message := range messages {
		pair, err := fp.Hash(message.Bytes(), []byte(domain), 2)
		if err != nil {
			panic(err) // only for a domain or a count out of range, and both are constant
		}
		fields = append(fields, pair...)
	}
	return simplifiedSWU(fields)
}

// simplifiedSWU is the map of RFC 9380, section 6.6.2. Messages are public, so it may branch.
func simplifiedSWU(fields []fp.Element) []bls.G1Affine {
	a, b := hash_to_curve.G1SSWUIsogenyCurveCoefficients()
	points, zu2 := make([]bls.G1Affine, len(fields)), make([]fp.Element, len(fields))
	denominators := make([]fp.Element, len(fields))
	for i := range fields {
		var sum fp.Element
		hash_to_curve.G1MulByZ(&zu2[i], sum.Square(&fields[i]))
		sum.Square(&zu2[i]).Add(&sum, &zu2[i])
		// The first candidate is x = b·(sum + 1) / (−a·sum).
		x := &points[i].X
		x.SetOne().Add(x, &sum).Mul(x, &b)
		if denominators[i].Neg(&sum); sum.IsZero() {
			denominators[i] = hash_to_curve.G1SSWUIsogenyZ()
		}
		denominators[i].Mul(&denominators[i], &a)
	}
	squares := fp.BatchInvert(denominators)
	for i, inverse := range squares {
		x, square := &points[i].X, &squares[i]
		x.Mul(x, &inverse)
		square.Square(x).Add(square, &a).Mul(square, x).Add(square, &b)
	}
	for i, y := range roots(squares) {
		if !isRoot(&y, &squares[i]) {
			// The second candidate is Z·u²·x. Its y² is (Z·u²)³ times the first's, which is −y².
			points[i].X.Mul(&points[i].X, &zu2[i])
			y.Mul(&y, rootOfMinusZ).Mul(&y, &zu2[i]).Mul(&y, &fields[i])
		}
		if hash_to_curve.G1Sgn0(&fields[i]) != hash_to_curve.G1Sgn0(&y) {
			y.Neg(&y)
		}
		points[i].Y = y
	}
	return points
}

// addPairs draws the chord through each pair. Two with one x would take a collision in the hash.
func addPairs(sums, pairs []bls.G1Affine) {
	runs := make([]fp.Element, len(sums))
	for i := range runs {
		runs[i].Sub(&pairs[2*i+1].X, &pairs[2*i].X)
	}
	for i, slope := range fp.BatchInvert(runs) {
		p, q, sum := &pairs[2*i], &pairs[2*i+1], &sums[i]
		slope.Mul(&slope, sum.Y.Sub(&q.Y, &p.Y))
		sum.X.Square(&slope).Sub(&sum.X, &p.X).Sub(&sum.X, &q.X)
		sum.Y.Sub(&p.X, &sum.X).Mul(&sum.Y, &slope).Sub(&sum.Y, &p.Y)
	}
}

func applyIsogeny(points []bls.G1Affine) {
	// The library lists x's numerator and denominator, then y's. The denominators' leading 1 is left out.
	maps := hash_to_curve.G1IsogenyMap()
	evaluate := func(value fp.Element, coefficients []fp.Element, x *fp.Element) fp.Element {
		for i := range slices.Backward(coefficients) {
			value.Mul(&value, x).Add(&value, &coefficients[i])
		}
		return value
	}
	denominators := make([]fp.Element, 0, 2*len(points))
	for i := range points {
		p := &points[i]
		denominators = append(denominators, evaluate(fp.One(), maps[1], &p.X), evaluate(fp.One(), maps[3], &p.X))
		factor := evaluate(fp.Element{}, maps[2], &p.X)
		p.X = evaluate(fp.Element{}, maps[0], &p.X)
		p.Y.Mul(&p.Y, &factor)
	}
	inverses := fp.BatchInvert(denominators)
	for i := range points {
		points[i].X.Mul(&points[i].X, &inverses[2*i])
		points[i].Y.Mul(&points[i].Y, &inverses[2*i+1])
	}
}
