// Package segment is OAD+ of Duan et al., "Towards Practical Auditing of Dynamic
// Data in Decentralized Storage", section 4.3, over the proofs of package por.
//
// A verifier keeps only a table of segments. The owner signs each chunk's label
// together with its place in its segment, and an answer carries the challenged
// labels under one aggregate BLS signature.
//
// In the paper's symbols: a Table is IS⁻, MaxSize is m, a label is (p, t), and a
// Segment with a place in it is ζ. A Stamp stands for (ρ, τ). It is a hash of the
// segment's labels, since a counter would repeat when an update is cut off and
// made again with other contents.
package segment

import (
	"encoding/binary"
	"errors"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/por"
)

const (
	// MaxSize is the most chunks in a segment.
	MaxSize = 1000
	// EntrySize is the bytes that a segment takes in a table.
	EntrySize = 10
)

// ErrTable reports bytes that are not a table.
var ErrTable = errors.New("the table of segments is malformed")

// A Segment names a run of a deal's chunks.
type Segment struct {
	Stamp [8]byte
	Size  uint16
}

func of(labels []por.Label) Segment {
	raw := make([]byte, 0, len(labels)*labelSize)
	for _, label := range labels {
		raw = append(raw, label.Bytes()...)
	}
	sum := digest.Sum("segment", raw)
	return Segment{[8]byte(sum[:]), uint16(len(labels))}
}

func (s Segment) append(raw []byte) []byte {
	return binary.BigEndian.AppendUint16(append(raw, s.Stamp[:]...), s.Size)
}

// Label returns the name under which a storage node keeps the segment's signed tuples.
func (s Segment) Label() (label por.Label) {
	copy(label.Extent[:], s.append(nil))
	return label
}

// A Table lists a deal's segments in the order of their labels. Its methods never change it.
type Table []Segment

// Bytes returns EntrySize bytes for each segment.
func (t Table) Bytes() []byte {
	raw := make([]byte, 0, len(t)*EntrySize)
	for _, s := range t {
		raw = s.append(raw)
	}
	return raw
}

// ParseTable reads what Bytes returned.
func ParseTable(raw []byte) (Table, error) {
	if len(raw)%EntrySize != 0 {
		return nil, ErrTable
	}
	t := make(Table, len(raw)/EntrySize)
	for i := range t {
		entry := raw[i*EntrySize:]
		if t[i] = (Segment{[8]byte(entry), binary.BigEndian.Uint16(entry[8:])}); t[i].Size < 1 || t[i].Size > MaxSize {
			return nil, ErrTable
		}
	}
	return t, nil
}

// Count returns the number of chunks.
func (t Table) Count() (count uint64) {
	for _, s := range t {
		count += uint64(s.Size)
	}
	return count
}

// A place is where a chunk lies in the table.
type place struct {
	Segment
	local uint16
}

// places is the paper's GetSeg, for ascending positions below Count.
func (t Table) places(positions []uint64) []place {
	places, passed := make([]place, len(positions)), uint64(0)
	for i, position := range positions {
		for ; position-passed >= uint64(t[0].Size); t = t[1:] {
			passed += uint64(t[0].Size)
		}
		places[i] = place{t[0], uint16(position - passed)}
	}
	return places
}

// LabelsAt returns the labels of a segment whose first chunk is at start.
func (s Segment) LabelsAt(index por.Index, start uint64) []por.Label {
	positions := make([]uint64, s.Size)
	for i := range positions {
		positions[i] = start + uint64(i)
	}
	return index.At(positions)
}

// Lists reports whether this is a table of exactly the index's labels.
func (t Table) Lists(index por.Index) bool {
	if t.Count() != index.Count() {
		return false
	}
	var start uint64
	for _, s := range t {
		if of(s.LabelsAt(index, start)) != s {
			return false
		}
		start += uint64(s.Size)
	}
	return true
}
