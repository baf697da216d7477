package segment

import (
	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/por"
)

// A Statement says that Proof answers Challenge for the chunks tagged and indexed under Key.
type Statement struct {
	Key       []byte
	Challenge Challenge
	Proof     []byte
}

// Verify checks statements on up to workers cores (all, if 0) and returns each
// one's error. An invalid one never changes the result for another.
func Verify(statements []Statement, workers int) []error {
	errs := make([]error, len(statements))
	curve.InBatches(len(statements), workers, func(i int) []byte { return statements[i].Key }, func(members []int, workers int) {
		verifyBatch(statements, members, errs, workers)
	})
	return errs
}

// An item is a parsed statement.
type item struct {
	answer
	position int
	tuples   []int // into the batch's list
	hash     bls.G1Affine
}

// verifyBatch checks statements under one key.
func verifyBatch(statements []Statement, members []int, errs []error, workers int) {
	key := statements[members[0]].Key
	public, keyErr := indexKey(key)
	var items []*item
	var proofs []por.Statement
	var tuples []tuple
	numbers := map[tuple]int{} // one deal's challenges share tuples, and hashing is most of the cost
	for _, position := range members {
		s := &statements[position]
		places := s.Challenge.places()
		a, ok := parseAnswer(s.Proof, len(places))
		if errs[position] = keyErr; !ok {
			errs[position] = ErrEncoding
		}
		if errs[position] != nil {
			continue
		}
		it := &item{answer: a, position: position}
		for i, p := range places {
			t := tuple{p, a.labels[i]}
			if _, seen := numbers[t]; !seen {
				numbers[t], tuples = len(tuples), append(tuples, t)
			}
			it.tuples = append(it.tuples, numbers[t])
		}
		items = append(items, it)
		proofs = append(proofs, por.Statement{Key: key[:por.KeySize], Challenge: s.Challenge.on(a.labels), Proof: a.proof})
	}
	hashes := curve.Hash(tupleDomain, tuples, workers)
	for i, err := range por.Verify(proofs, workers) {
		var sum bls.G1Jac
		for _, number := range items[i].tuples {
			sum.AddMixed(&hashes[number])
		}
		items[i].hash, errs[items[i].position] = curve.Affine(&sum), err
	}
	curve.Bisect(items, func(items []*item) bool {
		var signatures, hashes []bls.G1Affine
		var weights []fr.Element
		for _, it := range items {
			signatures, hashes, weights = append(signatures, it.signature), append(hashes, it.hash), append(weights, curve.RandomWeight())
		}
		return signs(public, signatures, hashes, weights)
	}, func(it *item) { errs[it.position] = ErrTuples })
}
