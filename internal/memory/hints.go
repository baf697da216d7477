package memory

import (
	"os"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/proofs/tree"
)

// The kinds of file, for Path, that only make a put quicker.
const (
	JournalHint = "journal"
	StampsHint  = "stamps"
	restingHint = "resting"
	cacheHint   = "cache"
)

// Cache returns the home's cache of a volume's metadata.
func (m Memory) Cache(alias tree.Hash) stripe.Cache { return stripe.Cache(m.Path(alias, cacheHint)) }

// A RestingSource says that a source whose survey has this digest gives these contents.
type RestingSource struct {
	_                struct{} `cbor:",toarray"`
	Survey, Contents tree.Hash
}

var restingFile = codec.File[RestingSource]{Kind: "resting-source", Version: 1}

// Resting returns what NoteResting was last given for a volume, or the zero value.
func (m Memory) Resting(alias tree.Hash) RestingSource {
	data, _ := text.ReadFile(m.Path(alias, restingHint), 1024)
	source, _ := restingFile.Decode(data)
	return source
}

// NoteResting lets the next put pass over a source that has not changed.
func (m Memory) NoteResting(alias tree.Hash, source RestingSource) {
	_ = os.WriteFile(m.Path(alias, restingHint), restingFile.Encode(source), 0o600) // a torn one fails its checksum
}

// DropResting makes the next put have the nodes read all of the volume.
func (m Memory) DropResting(alias tree.Hash) {
	_ = os.Remove(m.Path(alias, restingHint)) // the error that led here names --reread too
}

// DropHints forgets all of a removed volume but its record.
func (m Memory) DropHints(alias tree.Hash) {
	for _, kind := range []string{JournalHint, StampsHint, restingHint, cacheHint, lossKind} {
		durable.RemoveAll(m.Path(alias, kind))
	}
}
