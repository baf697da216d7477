package poly

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/must"
)

// everyLengthClass returns random chunks and chunks of all ones, with every
// length of the last group after none, one, two and the most whole groups.
func everyLengthClass() (chunks [][]byte) {
	noise, ones := make([]byte, ChunkSize), bytes.Repeat([]byte{0xff}, ChunkSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for size := 1; size <= ChunkSize; size++ {
		if size <= 3*groupSize || size >= ChunkSize-groupSize {
			chunks = append(chunks, noise[:size], ones[:size])
		}
	}
	return chunks
}

func largestWeight() *fr.Element { return new(fr.Element).SetBytes(bytes.Repeat([]byte{0xff}, 16)) }

func TestEvaluatorEqualsThePortableOne(t *testing.T) {
	ones := slices.Repeat(fr.Vector{{1<<64 - 1, 1<<64 - 1, 1<<64 - 1, 1<<62 - 1}}, MaxTerms)
	for _, powers := range []fr.Vector{ones, PowersOf(new(fr.NewElement(3)))} {
		wide, plain := NewEvaluator(powers), &Evaluator{powers: powers}
		for _, chunk := range everyLengthClass() {
			if must.Get(wide.Evaluate(chunk)) != must.Get(plain.Evaluate(chunk)) {
				t.Fatalf("the values of %d bytes differ", len(chunk))
			}
		}
		for _, size := range []int{0, ChunkSize + 1} {
			if _, err := wide.Evaluate(make([]byte, size)); err == nil {
				t.Errorf("%d bytes have a value", size)
			}
		}
	}
}

func TestBlenderEqualsBlend(t *testing.T) {
	check := func(chunks [][]byte, weights ...*fr.Element) {
		t.Helper()
		var blender Blender
		var want Blend
		for i, chunk := range chunks {
			weight := weights[i%len(weights)]
			if (blender.Add(chunk, weight) == nil) != (want.Add(chunk, weight) == nil) {
				t.Fatalf("only one refuses %d bytes", len(chunk))
			}
		}
		if !slices.Equal(blender.Blend().Terms, want.Terms) {
			t.Fatalf("the blends of %d chunks differ; the first has %d bytes", len(chunks), len(chunks[0]))
		}
	}
	chunks, tooLarge := everyLengthClass(), new(fr.NewElement(1))
	tooLarge.Add(tooLarge, largestWeight())
	for _, chunk := range chunks[:6*groupSize] {
		check([][]byte{chunk}, largestWeight())
	}
	weights := []*fr.Element{largestWeight(), {}, tooLarge, new(fr.Element).SetBytes(chunks[30]), {1, 2, 3, 4}}
	check(chunks, weights...)
	slices.Reverse(chunks)
	check(append(chunks, nil, make([]byte, ChunkSize+1)), weights...)
	// These would overflow sums that were never reduced.
	check(slices.Repeat([][]byte{bytes.Repeat([]byte{0xff}, 2*groupSize)}, 10*maxUnreduced), largestWeight())
}
