// Package por is the proof of retrievability of Duan et al., "Towards
// Practical Auditing of Dynamic Data in Decentralized Storage", Fig. 8, on
// BLS12-381. Tags are 48 bytes, proofs 128, and verifying needs no secret.
//
// In the paper's symbols: a SecretKey is (α, β), a PublicKey is (v, z), Powers
// are the g1^(β^j), a Label is name‖x, a Tag is σ_i, a Challenge's weights are
// the ν_i and its point is r, and a proof is (σ, y, φ).
package por

import (
	"encoding/binary"
	"fmt"
	"sync"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// Sizes in bytes.
const (
	ChunkSize  = 128 << 10 // the largest chunk; the smallest has one byte
	TagSize    = 48
	ProofSize  = 128
	KeySize    = 192
	PowersSize = maxTerms * 96
)

const (
	sectorSize = 31
	maxTerms   = (ChunkSize+sectorSize-1)/sectorSize + 1
)

// An Extent names a run of chunks. It is random and never used again.
type Extent [16]byte

// A Label names one chunk. Tagging two different contents with one label lets
// whoever sees both tags forge others.
type Label struct {
	_      struct{} `cbor:",toarray"`
	Extent Extent
	Offset uint32
}

func (l Label) String() string { return fmt.Sprintf("%x/%d", l.Extent, l.Offset) }

// Bytes returns the 20 bytes that are hashed to the curve.
func (l Label) Bytes() []byte { return binary.BigEndian.AppendUint32(l.Extent[:], l.Offset) }

// A Tag authenticates one chunk under one label.
type Tag [TagSize]byte

var polynomials = sync.Pool{New: func() any { return new([maxTerms]fr.Element) }}

// withPolynomial lends use the coefficients that stand for a chunk.
//
// Sectors go straight into Montgomery limbs, which scales each by 2^-256 and
// saves a multiplication. The last coefficient is the chunk's length. It binds
// the length, and keeps the polynomial from being constant, so that an honest
// proof never holds the point at infinity.
func withPolynomial(chunk []byte, use func(fr.Vector)) error {
	if len(chunk) == 0 || len(chunk) > ChunkSize {
		return fmt.Errorf("a chunk has 1 to %d bytes, not %d", ChunkSize, len(chunk))
	}
	scratch := polynomials.Get().(*[maxTerms]fr.Element)
	defer polynomials.Put(scratch)
	terms, rest := 0, chunk
	for ; len(rest) > sectorSize; rest = rest[sectorSize:] {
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

// loadSector reads the first 31 of 32 bytes.
func loadSector(e *fr.Element, b *[32]byte) {
	e[0] = binary.LittleEndian.Uint64(b[0:])
	e[1] = binary.LittleEndian.Uint64(b[8:])
	e[2] = binary.LittleEndian.Uint64(b[16:])
	e[3] = binary.LittleEndian.Uint64(b[24:]) << 8 >> 8
}

// A blend is a weighted sum of chunks' polynomials.
type blend struct{ terms fr.Vector }

func (b *blend) add(chunk []byte, weight *fr.Element) error {
	return withPolynomial(chunk, func(terms fr.Vector) {
		if missing := len(terms) - len(b.terms); missing > 0 {
			b.terms = append(b.terms, make(fr.Vector, missing)...)
		}
		terms.ScalarMul(terms, weight)
		sum := b.terms[:len(terms)]
		sum.Add(sum, terms)
	})
}
