package ledger

import (
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

// A Commitment is the root and the size of a tree.
type Commitment struct {
	_    struct{}  `cbor:",toarray"`
	Size uint64    `json:"size"`
	Root tree.Hash `json:"root"`
}

func commit(leaves []tree.Hash) Commitment {
	return Commitment{Size: uint64(len(leaves)), Root: tree.Root(leaves)}
}

// Opens reports whether proof puts these leaves at these indexes of the tree.
func (c Commitment) Opens(indexes []uint64, leaves []tree.Hash, proof tree.Proof) bool {
	root, err := proof.Root(c.Size, indexes, tree.Leaves(leaves))
	return err == nil && root == c.Root
}

// A Header is a slot's leaf in the ledger.
type Header struct {
	_       struct{}   `cbor:",toarray"`
	Number  uint64     `json:"number"`
	TimeMS  uint64     `json:"time_ms"` // Unix time of sealing
	Work    tree.Hash  `json:"work"`
	Entries Commitment `json:"entries"`
	Records Commitment `json:"records"`
	Epoch   uint64     `json:"epoch"` // rosters admitted up to and including this slot
	// Amended counts amendments likewise.
	Amended uint64 `codec:"later" json:"amended,omitzero"`
	// Volumes is the root of a trie of every volume's state after this slot. Format 1 has none.
	Volumes tree.Hash `codec:"later" json:"volumes,omitzero"`
	// Past, in the first slot after an upgrade from format 1, is the root of a trie of the tallies until then.
	Past tree.Hash `codec:"later" json:"past,omitzero"`
	// Amendment is the CID of the last amendment counted. The admin may have signed others for its place.
	Amendment tree.Hash `codec:"later" json:"amendment,omitzero"`
}

// Time returns when the slot was sealed.
func (h Header) Time() time.Time { return time.UnixMilli(int64(min(h.TimeMS, maxMillis))).UTC() }

// CID names the slot.
func (h Header) CID() CID { return cidOf(h) }

// Leaf returns the header's hash in the ledger's tree.
func (h Header) Leaf() tree.Hash { return tree.Leaf(codec.Encode(h)) }

// An Entry is one deal's result in one slot.
type Entry struct {
	_        struct{} `cbor:",toarray"`
	Deal     DealID
	Revision uint64
	Proof    []byte    // empty if the slot was missed
	Tally    tree.Hash `codec:"later"` // the hash of the deal's Tally, this slot included. Format 1 has none.
}

// Missed reports whether no valid answer came in time.
func (e Entry) Missed() bool { return len(e.Proof) == 0 }

// Recorded reports whether the answer is one of SchemeDelegated, which nobody on the ledger could verify.
func (e Entry) Recorded() bool { return !e.Missed() && e.Proof[0] == byte(SchemeDelegated) }

// Leaf returns the entry's hash in its slot's tree of entries.
func (e Entry) Leaf() tree.Hash { return tree.Leaf(codec.Encode(e)) }

// Leaf returns the hash, in its slot's tree of records, of the record that c names.
func (c CID) Leaf() tree.Hash { return tree.Leaf(c[:]) }

// An Outline is the part of a slot that changes the ledger's state.
type Outline struct {
	_          struct{} `cbor:",toarray"`
	Header     Header
	Updates    []Update    // in volume ID order
	Rosters    []Roster    // at most one
	Amendments []Amendment `codec:"later"` // at most one
}

// RecordLeaves returns the leaves of the slot's tree of records.
func (o *Outline) RecordLeaves() (leaves []tree.Hash) {
	for _, update := range o.Updates {
		for i := range update {
			leaves = append(leaves, update[i].CID().Leaf())
		}
	}
	for i := range o.Rosters {
		leaves = append(leaves, o.Rosters[i].CID().Leaf())
	}
	for i := range o.Amendments {
		leaves = append(leaves, o.Amendments[i].CID().Leaf())
	}
	return leaves
}

// A Slot is an outline with the proofs of time and storage that back it.
type Slot struct {
	_       struct{} `cbor:",toarray"`
	Outline Outline
	Work    poet.Proof
	Entries []Entry // in deal ID order
}

// Tally counts the entries of each kind.
func (s *Slot) Tally() (proven, recorded, missed uint64) {
	for _, entry := range s.Entries {
		switch {
		case entry.Missed():
			missed++
		case entry.Recorded():
			recorded++
		default:
			proven++
		}
	}
	return proven, recorded, missed
}

// EntryLeaves returns the leaves of the slot's tree of entries.
func (s *Slot) EntryLeaves() []tree.Hash {
	leaves := make([]tree.Hash, len(s.Entries))
	for i, entry := range s.Entries {
		leaves[i] = entry.Leaf()
	}
	return leaves
}

// Commit sets the header's commitments to the slot's entries and records.
func (s *Slot) Commit() {
	s.Outline.Header.Entries = commit(s.EntryLeaves())
	s.Outline.Header.Records = commit(s.Outline.RecordLeaves())
}
