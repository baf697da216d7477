// Package quorum is what a volume's version states in the clear about its
// deals, so that anyone can tell whether enough of them were proven.
//
// A manifest pointer of format 2 has a field for it. In one of format 1 it lies in the
// nonce, so that a reader that knows nothing of it opens the pointer as before.
package quorum

import (
	"crypto/rand"
	"crypto/subtle"
	"slices"

	"github.com/storna/storna/internal/plumbing/digest"
)

// A Quorum says how many of a version's deals restore it.
type Quorum struct {
	// Nodes is how many deals the version should have, those that have lapsed included.
	Nodes int
	// Needed is how many of them suffice, whichever they are.
	Needed int
	// Behind is how many of its deals lack some of its chunks. They are those revised longest ago.
	Behind int
}

// HeaderSize is the length of the format, salt and nonce in a manifest pointer of format 1.
const HeaderSize = 1 + 16 + randomSize + statementSize

const (
	format        = 1
	plainFormat   = 2
	randomSize    = 6
	statementSize = 6
	statementAt   = HeaderSize - statementSize
	maxNodes      = 32
)

// mask depends on the version, so the nonces of two versions differ as random ones do.
func mask(header []byte, version uint64) []byte {
	sum := digest.Sum("quorum", header[:statementAt], digest.Uint64(version))
	return sum[:statementSize]
}

// Header returns the start of a new manifest pointer of format 1 for that version of a volume.
func (q Quorum) Header(salt [16]byte, version uint64) []byte {
	header := slices.Concat([]byte{format}, salt[:], make([]byte, randomSize+statementSize))
	rand.Read(header[statementAt-randomSize : statementAt])
	subtle.XORBytes(header[statementAt:], mask(header, version), []byte{0, 0, 0, byte(q.Nodes), byte(q.Needed), byte(q.Behind)})
	return header
}

// PlainSize is the length of the format, salt and statement in a manifest pointer of format 2.
const PlainSize = 1 + 16 + 3

// PlainHeader returns the start of a manifest pointer of format 2.
func (q Quorum) PlainHeader(salt [16]byte) []byte {
	return slices.Concat([]byte{plainFormat}, salt[:], []byte{byte(q.Nodes), byte(q.Needed), byte(q.Behind)})
}

// Read returns what a version's manifest pointer states, if anything. A wholly
// random nonce reads as a statement with a chance under 2^-34.
func Read(pointer []byte, version uint64) (q Quorum, stated bool) {
	var s [statementSize]byte
	switch {
	case len(pointer) >= HeaderSize && pointer[0] == format:
		subtle.XORBytes(s[:], mask(pointer, version), pointer[statementAt:HeaderSize])
	case len(pointer) >= PlainSize && pointer[0] == plainFormat:
		copy(s[3:], pointer[PlainSize-3:PlainSize])
	}
	q = Quorum{Nodes: int(s[3]), Needed: int(s[4]), Behind: int(s[5])}
	if s[0]|s[1]|s[2] != 0 || q.Needed < 1 || q.Needed > q.Nodes || q.Behind >= q.Nodes || q.Nodes > maxNodes {
		return Quorum{}, false
	}
	return q, true
}

// Whole returns those of a version's deals that hold all their chunks of it.
// revised gives the version of a deal's revision in force.
func Whole[Deal any](q Quorum, deals []Deal, revised func(Deal) uint64) []Deal {
	if q.Behind == 0 || len(deals) == 0 {
		return deals
	}
	versions := make([]uint64, len(deals))
	for i, deal := range deals {
		versions[i] = revised(deal)
	}
	slices.Sort(versions)
	// A deal that the version itself revised is never behind.
	last := min(versions[min(q.Behind, len(deals))-1], versions[len(deals)-1]-1)
	return slices.DeleteFunc(slices.Clone(deals), func(deal Deal) bool { return revised(deal) <= last })
}
