package dpos

import (
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/msm"
	"github.com/storna/storna/proofs/por"
)

// A Statement says that Proof answers Challenge for the chunks tagged under Key.
type Statement struct {
	Key       []byte
	Challenge Challenge
	Proof     []byte
}

// A Verifier is an Owner or an Auditor.
type Verifier interface {
	// Checks reports whether the verifier has the secret for a public key.
	Checks(key []byte) bool
	// Verify checks statements in batches, and returns each one's error.
	Verify(statements []Statement) []error
}

// An item is a parsed statement.
type item struct {
	proof
	position int
	point    fr.Element
	masks    fr.Element // the weighted sum of the challenged chunks' masks
}

// A check is one verifier's view of one key.
type check struct {
	mask  func(por.Label) fr.Element
	holds func([]item) bool
}

func verify(statements []Statement, checkOf func(key []byte) (check, error)) []error {
	errs := make([]error, len(statements))
	curve.InBatches(len(statements), 0, func(i int) []byte { return statements[i].Key }, func(members []int, workers int) {
		c, keyErr := checkOf(statements[members[0]].Key)
		items := make([]item, len(members))
		parallel.Each(len(members), workers, func(i int) {
			position := members[i]
			if items[i].position, errs[position] = position, keyErr; keyErr == nil {
				errs[position] = items[i].read(&statements[position], c.mask)
			}
		})
		items = slices.DeleteFunc(items, func(it item) bool { return errs[it.position] != nil })
		curve.Bisect(items, c.holds, func(it item) { errs[it.position] = por.ErrProof })
	})
	return errs
}

func (it *item) read(s *Statement, mask func(por.Label) fr.Element) error {
	labels, weights, point := s.Challenge.expand()
	if len(labels) == 0 {
		return errNoChunks
	}
	var ok bool
	if it.proof, ok = parseProof(s.Proof); !ok {
		return por.ErrEncoding
	}
	for i, label := range labels {
		term := mask(label)
		it.masks.Add(&it.masks, term.Mul(&term, &weights[i]))
	}
	it.point = point
	return nil
}

// A sum is a combination of points that is evaluated at the end.
type sum struct {
	points    []bls.G1Affine
	scalars   []fr.Element
	generator fr.Element
}

func (s *sum) add(point bls.G1Affine, scalar fr.Element) {
	s.points, s.scalars = append(s.points, point), append(s.scalars, scalar)
}

func (s *sum) addGenerator(scalar fr.Element) { s.generator.Add(&s.generator, &scalar) }

func (s *sum) total() *bls.G1Jac {
	total := msm.Sum(s.points, s.scalars, 1)
	curve.AddGeneratorMultiple(total, &s.generator)
	return total
}

func times(a, b fr.Element) fr.Element { return *a.Mul(&a, &b) }

func minus(a, b fr.Element) fr.Element { return *a.Sub(&a, &b) }

// Verify implements Verifier with the paper's OwnerVerify. It ignores t̄, ψ_α and
// ψ_β, so nothing that an auditor knows helps to pass it. The owner knows α, which spares the pairings:
//
//	α·(α − ξ)·φ + (α·z − σ̄ + masks)·g1 = 0.
func (o Owner) Verify(statements []Statement) []error {
	return verify(statements, func(key []byte) (check, error) {
		if !o.Checks(key) {
			return check{}, ErrForeign
		}
		master := o.master(key)
		alpha := master.alpha()
		return check{master.mask, func(items []item) bool {
			var s sum
			for _, it := range items {
				weight := curve.RandomWeight()
				s.add(it.quotient, times(weight, times(alpha, minus(alpha, it.point))))
				s.addGenerator(times(weight, minus(times(alpha, it.value), minus(it.sigma, it.masks))))
			}
			return s.total().Z.IsZero()
		}}, nil
	})
}

// Verify implements Verifier with a random combination of the paper's equations 9 and 10:
//
//	e(φ, α·g2) = e(ψ_α + ξ·φ − z·g1, g2)
//	e(γ·ψ_α, α·g2) = e(ψ_β + (γ·σ̄ − t̄ + masks)·g1, g2).
func (a Auditor) Verify(statements []Statement) []error {
	gamma := a.gamma()
	return verify(statements, func(key []byte) (check, error) {
		if !a.Checks(key) {
			return check{}, ErrForeign
		}
		alpha, err := alphaG2(key, KeySize)
		return check{a.mask, func(items []item) bool {
			var left, right sum
			for _, it := range items {
				opening, tags := curve.RandomWeight(), curve.RandomWeight()
				left.add(it.quotient, opening)
				right.add(it.atAlpha, opening)
				right.add(it.quotient, times(opening, it.point))
				left.add(it.atAlpha, times(tags, gamma))
				right.add(it.beta, tags)
				right.addGenerator(minus(times(tags, minus(times(gamma, it.sigma), minus(it.t, it.masks))), times(opening, it.value)))
			}
			return curve.PairsToOne([]bls.G1Affine{curve.Affine(left.total()), curve.Negated(right.total())}, alpha, curve.G2)
		}}, err
	})
}
