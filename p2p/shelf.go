package p2p

import (
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A ShelfKind says what lies on a shelf. Everything is uploaded, kept and freed as chunks are.
type ShelfKind uint8

// The kinds.
const (
	PublicChunks    ShelfKind = iota // chunks with por's tags
	DelegatedChunks                  // chunks with dpos's own tags
	AuditTags                        // a dpos.AuditTag under each chunk's label, with its Spare as the data
	Segments                         // a segment.Signed under each segment's Label
)

// A Shelf is where a storage node keeps one volume's chunks. The key is part
// of it, so that chunks tagged under different keys can never be mixed.
type Shelf struct {
	_      struct{} `cbor:",toarray"`
	Volume ledger.VolumeID
	Kind   ShelfKind
	Key    []byte
}

// ShelvesOf returns the shelf that a deal's chunks lie on, and then any other
// that its scheme needs. A revocation, or a change of index, leaves the first as it is.
func ShelvesOf(terms *ledger.Terms) []Shelf {
	shelf := func(kind ShelfKind, keySize int) Shelf {
		return Shelf{Volume: terms.Volume, Kind: kind, Key: terms.Key[:min(len(terms.Key), keySize)]}
	}
	switch terms.Scheme {
	case ledger.SchemeDelegated:
		return []Shelf{shelf(DelegatedChunks, dpos.ChunkKeySize), shelf(AuditTags, len(terms.Key))}
	case ledger.SchemeSegmented:
		return []Shelf{shelf(PublicChunks, por.KeySize), shelf(Segments, len(terms.Key))}
	}
	return []Shelf{shelf(PublicChunks, len(terms.Key))}
}

// ID names the shelf.
func (s Shelf) ID() tree.Hash {
	return digest.Sum("shelf", s.Volume.Owner[:], s.Volume.Alias[:], []byte{byte(s.Kind)}, s.Key)
}

// Access shows that the sender acts for a shelf's owner, or for a keeper of its volume.
type Access struct {
	_     struct{} `cbor:",toarray"`
	Grant ledger.Grant
	Shelf Shelf
}
