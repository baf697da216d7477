// Package stripe turns a stream of bytes into coded, encrypted chunks and back.
//
// A stripe is one run of the stream: Duan et al.'s LAC. It is Reed-Solomon
// coded into one chunk per column, and each chunk is then encrypted under its
// own label, so that every stored chunk is unique and checks itself.
package stripe

import (
	"crypto/rand"
	"hash/crc32"

	"github.com/storna/storna/internal/digest"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A Run names the extents of one upload, one per column.
type Run [16]byte

// NewRun returns a run that has never been used. Every put draws its own, and
// never writes new contents to an old one: that keeps each label to one
// content across crashes, resumes and restored backups.
func NewRun() (run Run) {
	rand.Read(run[:])
	return run
}

// A Stripe says what a run of bytes is and where its chunks are.
type Stripe struct {
	_      struct{} `cbor:",toarray"`
	Length uint32
	Sum    tree.Hash // SHA-256 of the bytes
	// Head and Tail are checksums of the two ends, to find the stripe cheaply in a changed stream.
	Head, Tail uint32
	Run        Run
	Offsets    []uint32 // by column
}

// Label returns the label of the stripe's chunk in a column.
func (s *Stripe) Label(column int) por.Label {
	extent := digest.Sum("extent", s.Run[:], []byte{byte(column)})
	return por.Label{Extent: por.Extent(extent[:]), Offset: s.Offsets[column]}
}

const anchorSize = 64

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func headOf(data []byte) uint32 { return crc32.Checksum(data[:min(len(data), anchorSize)], castagnoli) }

func tailOf(data []byte) uint32 {
	return crc32.Checksum(data[max(len(data)-anchorSize, 0):], castagnoli)
}

// Describe returns the stripe for data, all but its Sum and its place.
func Describe(data []byte) Stripe {
	return Stripe{Length: uint32(len(data)), Head: headOf(data), Tail: tailOf(data)}
}
