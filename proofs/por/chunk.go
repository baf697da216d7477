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

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/poly"
)

// Sizes in bytes.
const (
	ChunkSize  = poly.ChunkSize // the largest chunk; the smallest has one byte
	TagSize    = 48
	ProofSize  = 128
	KeySize    = 192
	PowersSize = poly.MaxTerms * 96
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

const labelDomain = "STORNAD-V01-CS01-with-BLS12381G1_XMD:SHA-256_SSWU_RO_"

func hashLabels(labels []Label, workers int) []bls.G1Affine {
	return curve.Hash(labelDomain, labels, workers)
}
