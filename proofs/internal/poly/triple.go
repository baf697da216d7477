package poly

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// A Triple is three vectors of MaxTerms scalars that every chunk is multiplied with. It is safe for concurrent use.
type Triple struct {
	vectors [3]fr.Vector
	rows    []row // nil where the processor cannot use them
}

// A row is one scalar of each vector, as five limbs of 52 bits, and a lane to spare.
type row [16]uint64

// NewTriple prepares the vectors, which must not change afterwards.
func NewTriple(a, b, c fr.Vector) *Triple {
	t := &Triple{vectors: [3]fr.Vector{a, b, c}}
	t.rows = rowsOf(t.vectors)
	return t
}

// Products returns the inner products of a chunk's coefficients with the three
// vectors. It multiplies plain integers straight from the bytes, and reduces once at the end.
func (t *Triple) Products(chunk []byte) (products [3]fr.Element, err error) {
	if err := checkSize(chunk); err != nil {
		return products, err
	}
	whole := (len(chunk) - 1) / SectorSize
	var tail [2 * SectorSize]byte
	copy(tail[:], chunk[whole*SectorSize:])
	binary.LittleEndian.PutUint64(tail[SectorSize:], uint64(len(chunk)))
	if t.rows != nil {
		products = wideProducts(t.rows, chunk[:whole*SectorSize], tail[:])
	} else {
		for k, vector := range t.vectors {
			products[k] = product(vector, chunk[:whole*SectorSize], tail[:])
		}
	}
	for k := range products {
		products[k].Mul(&products[k], &fr.Element{1}) // both factors were in Montgomery form
	}
	return products, nil
}

// horner returns the sum of columns[c]·radix^c.
func horner(columns []fr.Element, radix fr.Element) (sum fr.Element) {
	for i := range slices.Backward(columns) {
		sum.Mul(&sum, &radix).Add(&sum, &columns[i])
	}
	return sum
}

// product multiplies runs of whole sectors with a vector, on any processor.
func product(vector fr.Vector, runs ...[]byte) fr.Element {
	var columns [7]fr.Element
	for _, run := range runs {
		for ; len(run) >= SectorSize; run, vector = run[SectorSize:], vector[1:] {
			x0, x1, x2 := binary.LittleEndian.Uint64(run), binary.LittleEndian.Uint64(run[8:]), binary.LittleEndian.Uint64(run[16:])
			x3, y := binary.LittleEndian.Uint64(run[23:])>>8, &vector[0]
			(*column)(&columns[0]).add(x0, y[0])
			(*column)(&columns[1]).add(x0, y[1]).add(x1, y[0])
			(*column)(&columns[2]).add(x0, y[2]).add(x1, y[1]).add(x2, y[0])
			(*column)(&columns[3]).add(x0, y[3]).add(x1, y[2]).add(x2, y[1]).add(x3, y[0])
			(*column)(&columns[4]).add(x1, y[3]).add(x2, y[2]).add(x3, y[1])
			(*column)(&columns[5]).add(x2, y[3]).add(x3, y[2])
			(*column)(&columns[6]).add(x3, y[3])
		}
	}
	radix := fr.NewElement(1 << 32)
	return horner(columns[:], *radix.Square(&radix))
}

// A column is a sum of 128-bit products. A chunk's worth stays far below the modulus.
type column fr.Element

func (c *column) add(x, y uint64) *column {
	high, low := bits.Mul64(x, y)
	var carry uint64
	c[0], carry = bits.Add64(c[0], low, 0)
	c[1], carry = bits.Add64(c[1], high, carry)
	c[2], _ = bits.Add64(c[2], 0, carry)
	return c
}
