package por

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/proofs/internal/poly"
)

// A prover that has lost a share of its chunks is caught in a slot with probability 1 - (1 - share)^64.
func TestDetectionRatesMatchTheFormula(t *testing.T) {
	const chunks, trials = 1000, 150
	for _, share := range []float64{0.01, 0.1, 0.5} {
		h := hold(t, testKey, slices.Repeat([]int{8}, chunks)...)
		for i := range int(share * chunks) {
			clear(h.chunks[i*int(1/share)])
		}
		statements := make([]Statement, trials)
		for seed := range statements {
			statements[seed] = h.answer(t, byte(seed))
		}
		caught := len(slices.DeleteFunc(Verify(statements, 0), func(err error) bool { return err == nil }))
		want := 1 - math.Pow(1-share, 64)
		if spread := 3*math.Sqrt(trials*want*(1-want)) + 1; math.Abs(float64(caught)-trials*want) > spread {
			t.Errorf("with %v lost, caught in %d of %d slots; expected %.0f", share, caught, trials, trials*want)
		}
	}
}

// Each valid answer is one linear equation in the file's sectors, so enough of them give the file.
func TestAnExtractorRecoversTheFileFromAnswersAlone(t *testing.T) {
	const chunks, size, terms = 4, 93, 93/poly.SectorSize + 1
	prover := hold(t, testKey, slices.Repeat([]int{size}, chunks)...)
	var rows []fr.Vector
	for seed := byte(0); len(rows) < chunks*terms; seed++ {
		statement := prover.answer(t, seed)
		if seed%3 > 0 { // this prover answers wrongly two times in three
			statement.Proof[60]++
		}
		if verifyOne(statement) != nil {
			continue
		}
		var row fr.Vector
		for _, weight := range statement.Challenge.weights {
			for range terms {
				row = append(row, weight)
				weight.Mul(&weight, &statement.Challenge.point)
			}
		}
		answer, _ := parseProof(statement.Proof)
		rows = append(rows, append(row, answer.value))
	}
	var file []byte
	for i, sector := range solve(t, rows) {
		if i%terms < terms-1 {
			raw, _ := binary.Append(nil, binary.LittleEndian, sector[:])
			file = append(file, raw[:poly.SectorSize]...)
		}
	}
	if !bytes.Equal(file, slices.Concat(prover.chunks...)) {
		t.Fatal("the extracted file differs")
	}
}

// solve is Gauss-Jordan elimination on rows that end in their right-hand side.
func solve(t *testing.T, rows []fr.Vector) (solution []fr.Element) {
	for i, pivot := range rows {
		if pivot[i].IsZero() {
			t.Fatal("the answers are not independent")
		}
		pivot.ScalarMul(pivot, new(fr.Element).Inverse(&pivot[i]))
		for j, row := range rows {
			if j != i {
				scaled := make(fr.Vector, len(row))
				scaled.ScalarMul(pivot, &row[i])
				row.Sub(row, scaled)
			}
		}
	}
	for _, row := range rows {
		solution = append(solution, row[len(rows)])
	}
	return solution
}

func FuzzProofAndKey(f *testing.F) {
	good := hold(f, testKey, 40).answer(f, 1)
	f.Add(good.Key, good.Proof)
	f.Fuzz(func(t *testing.T, rawKey, rawProof []byte) {
		if key, err := ParsePublicKey(rawKey); err == nil && !bytes.Equal(key.Bytes(), rawKey) {
			t.Fatal("the key encodes differently")
		}
		if proof, err := parseProof(rawProof); err == nil && !bytes.Equal(proof.bytes(), rawProof) {
			t.Fatal("the proof encodes differently")
		}
		if verifyOne(Statement{good.Key, good.Challenge, rawProof}) == nil && !bytes.Equal(rawProof, good.Proof) {
			t.Fatal("a second proof verifies")
		}
	})
}

func FuzzPowers(f *testing.F) {
	whole := testPowers().Bytes()
	f.Add(whole[96:192])
	f.Fuzz(func(t *testing.T, start []byte) {
		raw := slices.Concat(start, whole[min(len(start), len(whole)):])
		if powers, err := ParsePowers(raw); err == nil && !bytes.Equal(powers.Bytes(), raw) {
			t.Fatal("the powers encode differently")
		}
	})
}
