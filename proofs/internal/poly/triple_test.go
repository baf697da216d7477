package poly

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/must"
)

func TestTripleEqualsTheLibrary(t *testing.T) {
	// Limbs and bytes of all ones make the largest sums.
	ones := slices.Repeat(fr.Vector{{1<<64 - 1, 1<<64 - 1, 1<<64 - 1, 1<<62 - 1}}, MaxTerms)
	triple := NewTriple(PowersOf(new(fr.NewElement(3))), ones, PowersOf(new(fr.NewElement(7))))
	plain, noise := &Triple{vectors: triple.vectors}, make([]byte, ChunkSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	if _, err := triple.Products(nil); err == nil {
		t.Error("an empty chunk has products")
	}
	for _, size := range []int{1, 30, 31, 32, 62, 63, 400 * SectorSize, 400*SectorSize + 1, 401*SectorSize + 1, ChunkSize - 1, ChunkSize} {
		for _, chunk := range [][]byte{noise[:size], bytes.Repeat([]byte{0xff}, size)} {
			var want [3]fr.Element
			err := With(chunk, func(terms fr.Vector) {
				for k, vector := range triple.vectors {
					want[k] = terms.InnerProduct(vector[:len(terms)])
				}
			})
			if must.Get(triple.Products(chunk)) != want || must.Get(plain.Products(chunk)) != want || err != nil {
				t.Errorf("the products of %d bytes differ (%v)", size, err)
			}
		}
	}
}
