// Package stripe is a volume's lowest layer. It keeps streams of bytes as coded,
// encrypted chunks, and a table of where they are. It needs only the repair key.
//
// A stripe is one run of a stream: Duan et al.'s LAC. It is Reed-Solomon
// coded into one chunk per column, and each chunk is then encrypted under its
// own label, so that every stored chunk is unique and checks itself.
package stripe

import (
	"context"
	"crypto/rand"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/proofs/por"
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

func (r Run) extent(column int) por.Extent {
	extent := digest.Sum("extent", r[:], []byte{byte(column)})
	return por.Extent(extent[:])
}

// A Stripe says where a run of bytes is. Its Tags or its Sum bind its labels to those bytes.
type Stripe struct {
	_       struct{} `cbor:",toarray"`
	Length  uint32
	Run     Run
	Offsets []uint32 // by column, or one for all
	Tags    []byte   // by column
	Sum     []byte   // SHA-256 of the bytes, where no layer above checks them
}

func (s *Stripe) offset(column int) uint32 { return s.Offsets[min(column, len(s.Offsets)-1)] }

// Label returns the label of the stripe's chunk in a column.
func (s *Stripe) Label(column int) por.Label {
	return por.Label{Extent: s.Run.extent(column), Offset: s.offset(column)}
}

// Tag returns the tag of the stripe's chunk in a column, if the table has it.
func (s *Stripe) Tag(column int) (tag por.Tag, known bool) {
	if len(s.Tags) == 0 {
		return tag, false
	}
	return por.Tag(s.Tags[column*por.TagSize:]), true
}

// Copies are one or two stripes with the same bytes.
type Copies []Stripe

func (c Copies) bytes() uint64 { return uint64(c[0].Length) * uint64(len(c)) }

// A Lane is a sequence of labels. Stripes in different lanes lie far apart.
type Lane int

// Contents have a lane to themselves, where the quicker turnover of metadata leaves no gaps.
const (
	contentsLane Lane = iota
	firstLane
	secondLane
	// Lanes is how many there are.
	Lanes
)

// A Fetcher gets stripes from the storage nodes. It is safe for concurrent use.
type Fetcher interface {
	// Fetch returns a stripe's bytes, in one piece for each data column. It calls underWay once the next fetch may begin.
	Fetch(ctx context.Context, s *Stripe, underWay func()) ([][]byte, error)
	// FetchPiece returns one of those pieces.
	FetchPiece(ctx context.Context, s *Stripe, column int) ([]byte, error)
}

// A Sender takes stripes to the storage nodes. The pieces that it is given never change.
type Sender interface {
	// Send queues a new stripe, and fills in its labels and tags later.
	Send(s *Stripe, lane Lane, pieces [][]byte) error
	// Sealed counts the stripes that it has filled in, which it does in order.
	Sealed() uint64
	// Settle returns once it has filled in all.
	Settle() error
	// Sync returns once the nodes hold all durably.
	Sync() error
}
