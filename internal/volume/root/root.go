// Package root is the start of a volume. Sealed, it is a revision's manifest pointer.
package root

import (
	"maps"
	"slices"

	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/internal/volume/manifest"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/tree"
)

// Format is the one in which volumes are written. Those of format 1 are still read, renewed and repaired.
const Format = 2

const legacyFormat = 1

// lastFormat is the highest number that a format may ever take. A pointer that starts with a higher byte is junk.
const lastFormat = 31

// A Salt makes a volume's read key its own. A volume that is removed and
// stored again gets a new one, which old shares do not open.
type Salt [16]byte

// A Root says what a version holds, and where.
type Root struct {
	Placing
	Summary
	// Legacy is set for a volume of format 1.
	Legacy *manifest.Root
}

// Placing is the part of a root that the repair key opens.
type Placing struct {
	_       struct{} `cbor:",toarray"`
	Data    uint8
	Holders []ledger.Identity // the storage node of each column
	Behind  []ledger.Identity // those that were down when chunks were added, and have not caught up
	Term    uint64            // slots that the owner last asked for; a renewal asks again
	Top     stripe.Top
}

// Summary is the part that takes the read key.
type Summary struct {
	_    struct{} `cbor:",toarray"`
	Name string
	// Contents identifies the newest snapshot's files, and Bytes and Entries count them.
	Contents           tree.Hash
	Bytes, Entries     uint64
	Snapshots, Damaged uint64
}

// Format returns the volume's format.
func (r *Root) Format() int {
	if r.Legacy != nil {
		return legacyFormat
	}
	return Format
}

// SameTop reports whether two roots lead to the same chunks.
func (r *Root) SameTop(other *Root) bool { return r.Mark() == other.Mark() }

// Mark identifies the version's chunks: each update that changes any stores its top in a new run.
func (r *Root) Mark() stripe.Run { return r.Top.Copies[0].Run }

// Parity returns the number of parity columns.
func (r *Root) Parity() int { return len(r.Holders) - int(r.Data) }

// NodesOf returns each storage node once, in column order.
func NodesOf(holders []ledger.Identity) (nodes []ledger.Identity) {
	for _, holder := range holders {
		if !slices.Contains(nodes, holder) {
			nodes = append(nodes, holder)
		}
	}
	return nodes
}

// Spare returns the columns beyond those needed that are left without these nodes.
func (r *Root) Spare(gone ...ledger.Identity) int {
	spare := r.Parity()
	for _, holder := range r.Holders {
		if slices.Contains(gone, holder) {
			spare--
		}
	}
	return spare
}

// Survives returns how many more storage nodes can be lost, whichever they are, once these are. It is -1 if these are too many.
func (r *Root) Survives(gone ...ledger.Identity) (lost int) {
	spare, loads := r.Spare(gone...), map[ledger.Identity]int{}
	if spare < 0 {
		return -1
	}
	for _, holder := range r.Holders {
		if !slices.Contains(gone, holder) {
			loads[holder]++
		}
	}
	for _, load := range slices.Backward(slices.Sorted(maps.Values(loads))) {
		if spare -= load; spare < 0 {
			break
		}
		lost++
	}
	return lost
}

// Quorum returns how many nodes the volume has and needs.
func (r *Root) Quorum() quorum.Quorum {
	nodes := len(NodesOf(r.Holders))
	return quorum.Quorum{Nodes: nodes, Needed: nodes - r.Survives()}
}

// Follow moves each column to the node of the first deal that lists the column's chunk of the top, if any does.
// That is where it lies after updates that left the pointer as it was.
func (r *Root) Follow(deals []*ledger.Deal) {
	holders := slices.Clone(r.Holders)
	for column, node := range r.Holders {
		label := r.Top.Copies[0].Label(column)
		if at := slices.IndexFunc(deals, func(d *ledger.Deal) bool { return d.Labels.Contains(label) }); at >= 0 {
			holders[column] = deals[at].Terms.Provider
			r.Behind = slices.DeleteFunc(slices.Clone(r.Behind), func(behind ledger.Identity) bool { return behind == node })
		}
	}
	r.Holders = holders
}
