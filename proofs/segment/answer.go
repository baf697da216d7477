package segment

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/storna/storna/proofs/internal/curve"
	"github.com/storna/storna/proofs/internal/poly"
	"github.com/storna/storna/proofs/por"
)

// ErrEncoding reports bytes that are not an answer to the challenge at all.
var ErrEncoding = errors.New("the answer is not a proof, a signature and one label for each challenged chunk")

// MaxProofSize bounds the answer to a challenge on that many chunks, up to 16,383.
func MaxProofSize(chunks int) int {
	return por.ProofSize + signatureSize + chunks*(2+len(por.Extent{})+binary.MaxVarintLen32)
}

// A Challenge is drawn from Seed, on that many Chunks of Table, as por draws it.
type Challenge struct {
	Seed   [32]byte
	Table  Table
	Chunks int
}

func (c Challenge) places() []place {
	positions, _, _ := poly.Draw(c.Seed, c.Chunks, c.Table.Count())
	return c.Table.places(positions)
}

// answered is the index of a table whose challenged labels are known.
type answered struct {
	Table
	labels []por.Label
}

func (a answered) At([]uint64) []por.Label { return a.labels }

func (c Challenge) on(labels []por.Label) por.Challenge {
	return por.NewChallenge(c.Seed, answered{c.Table, labels}, c.Chunks)
}

type answer struct {
	proof     []byte
	signature bls.G1Affine
	labels    []por.Label
}

// bytes names an extent in full once, and by its number from then on. Most chunks share a few.
func (a *answer) bytes() []byte {
	raw := slices.Concat(a.proof, new(a.signature.Bytes())[:])
	var extents []por.Extent
	for _, label := range a.labels {
		if known := slices.Index(extents, label.Extent); known >= 0 {
			raw = binary.AppendUvarint(raw, uint64(known)+1)
		} else {
			raw, extents = append(append(raw, 0), label.Extent[:]...), append(extents, label.Extent)
		}
		raw = binary.AppendUvarint(raw, uint64(label.Offset))
	}
	return raw
}

func parseAnswer(raw []byte, count int) (a answer, ok bool) {
	if len(raw) < por.ProofSize+signatureSize {
		return a, false
	}
	if a.signature, ok = curve.ParseG1(raw[por.ProofSize:]); !ok {
		return a, false
	}
	a.proof, a.labels = raw[:por.ProofSize], make([]por.Label, count)
	rest := bytes.NewBuffer(raw[por.ProofSize+signatureSize:])
	var extents []por.Extent
	// Whatever is cut, too long or too large reads as some value, which then encodes differently.
	for i := range a.labels {
		label := &a.labels[i]
		if known, _ := binary.ReadUvarint(rest); known > 0 && known <= uint64(len(extents)) {
			label.Extent = extents[known-1]
		} else {
			copy(label.Extent[:], rest.Next(len(label.Extent)))
			extents = append(extents, label.Extent)
		}
		offset, _ := binary.ReadUvarint(rest)
		label.Offset = uint32(offset)
	}
	return a, bytes.Equal(a.bytes(), raw)
}

// Prove answers a challenge, on one core. What segments returns has passed
// Check, and need only stay valid until the next call.
func Prove(powers *por.Powers, challenge Challenge, segments func(Segment) (Signed, error), chunks por.ReadFunc) (_ []byte, err error) {
	var (
		a      answer
		sum    bls.G1Jac
		last   Segment
		signed Signed
	)
	for _, p := range challenge.places() {
		if p.Segment != last {
			if signed, err = segments(p.Segment); err != nil {
				return nil, err
			}
		}
		if last = p.Segment; len(signed) != int(p.Size)*recordSize {
			return nil, ErrTuples
		}
		signature, ok := signed.signature(int(p.local))
		if !ok {
			return nil, ErrTuples
		}
		a.labels = append(a.labels, signed.label(int(p.local)))
		sum.AddMixed(&signature)
	}
	if a.proof, err = por.Prove(powers, challenge.on(a.labels), chunks); err != nil {
		return nil, err
	}
	a.signature = curve.Affine(&sum)
	return a.bytes(), nil
}
