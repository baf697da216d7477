// Package poly reads chunks as polynomials, and blends and opens them. Both
// proofs of retrievability are built on it.
package poly

import (
	"encoding/binary"
	"fmt"
	"sync"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/internal/curve"
)

// The sizes of a chunk and a sector in bytes, and the coefficients of a full chunk.
const (
	ChunkSize  = 128 << 10
	SectorSize = 31
	MaxTerms   = (ChunkSize+SectorSize-1)/SectorSize + 1
)

var polynomials = sync.Pool{New: func() any { return new([MaxTerms]fr.Element) }}

// With lends use the coefficients that stand for a chunk.
//
// Sectors go straight into Montgomery limbs, which scales each by 2^-256 and
// saves a multiplication. The last coefficient is the chunk's length. It binds
// the length, and keeps the polynomial from being constant, so that an honest
// proof never holds the point at infinity.
func With(chunk []byte, use func(fr.Vector)) error {
	if err := checkSize(chunk); err != nil {
		return err
	}
	scratch := polynomials.Get().(*[MaxTerms]fr.Element)
	defer polynomials.Put(scratch)
	terms, rest := 0, chunk
	for ; len(rest) > SectorSize; rest = rest[SectorSize:] {
		loadSector(&scratch[terms], (*[32]byte)(rest))
		terms++
	}
	var last [32]byte
	copy(last[:], rest)
	loadSector(&scratch[terms], &last)
	scratch[terms+1] = fr.Element{uint64(len(chunk))}
	use(scratch[:terms+2])
	return nil
}

func checkSize(chunk []byte) error {
	if len(chunk) == 0 || len(chunk) > ChunkSize {
		return fmt.Errorf("a chunk has 1 to %d bytes, not %d", ChunkSize, len(chunk))
	}
	return nil
}

// loadSector reads the first 31 of 32 bytes.
func loadSector(e *fr.Element, b *[32]byte) {
	e[0] = binary.LittleEndian.Uint64(b[0:])
	e[1] = binary.LittleEndian.Uint64(b[8:])
	e[2] = binary.LittleEndian.Uint64(b[16:])
	e[3] = binary.LittleEndian.Uint64(b[24:]) << 8 >> 8
}

// A Blend is a weighted sum of chunks' polynomials.
type Blend struct{ Terms fr.Vector }

// Add adds weight times a chunk.
func (b *Blend) Add(chunk []byte, weight *fr.Element) error {
	return With(chunk, func(terms fr.Vector) {
		b.grow(len(terms))
		terms.ScalarMul(terms, weight)
		sum := b.Terms[:len(terms)]
		sum.Add(sum, terms)
	})
}

func (b *Blend) grow(terms int) {
	if missing := terms - len(b.Terms); missing > 0 {
		b.Terms = append(b.Terms, make(fr.Vector, missing)...)
	}
}

// Open returns f(point) and the coefficients of (f(x) - f(point))/(x - point). It uses the blend up.
func (b *Blend) Open(point *fr.Element) (value fr.Element, quotient fr.Vector) {
	for j := len(b.Terms) - 2; j >= 0; j-- {
		var carried fr.Element
		b.Terms[j].Add(&b.Terms[j], carried.Mul(&b.Terms[j+1], point))
	}
	return b.Terms[0], b.Terms[1:]
}

// PowersOf returns x^0 to x^(MaxTerms-1).
func PowersOf(x *fr.Element) fr.Vector {
	powers := make(fr.Vector, MaxTerms)
	powers[0].SetOne()
	for j := 1; j < MaxTerms; j++ {
		powers[j].Mul(&powers[j-1], x)
	}
	return powers
}

// Draw derives a challenge on count of n chunks: their positions and weights, and the point to open their blend at.
func Draw(seed [32]byte, count int, n uint64) (positions []uint64, weights []fr.Element, point fr.Element) {
	stream := digest.NewStream("por-challenge", seed[:])
	positions = stream.Distinct(count, n)
	weights = make([]fr.Element, len(positions))
	for i := range weights {
		block := stream.Next()
		weights[i].SetBytes(block[:16])
	}
	return positions, weights, curve.DrawScalar(stream)
}
