package storagenode

import (
	"context"
	"slices"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/segment"
	"github.com/storna/storna/proofs/tree"
	"github.com/storna/storna/storagenode/internal/chunks"
)

// A scheme is what the node does differently for the deals of one proof scheme.
type scheme interface {
	// prove reads the challenged chunks and returns their proof.
	prove(ctx context.Context, n *Node, job proofJob) ([]byte, error)
	// load returns the cost of a proof of that many chunks, in reads.
	load(deal *ledger.Deal, challenged int) int
	// needs returns the labels that the deal needs on one of its shelves.
	needs(c *catalog, deal *ledger.Deal, shelf tree.Hash) (ledger.Labels, error)
	// count returns the number of those labels, without reading the disk.
	count(deal *ledger.Deal, shelf tree.Hash) uint64
	// verifiable reports whether a time node can verify a proof. Otherwise it only records it.
	verifiable() bool
}

// schemeOf is the only place where the node looks at a deal's scheme.
func schemeOf(deal *ledger.Deal) scheme {
	switch deal.Terms.Scheme {
	case ledger.SchemeDelegated:
		return delegatedScheme{}
	case ledger.SchemeSegmented:
		return segmentedScheme{}
	default:
		return publicScheme{}
	}
}

// A proofJob is the input of one proof.
type proofJob struct {
	statement ledger.Statement
	shelves   []p2p.Shelf   // the first has the chunks
	powers    *por.Powers   // of the first shelf's key
	batch     *chunks.Batch // memory for the challenged chunks
}

// publicScheme is that of package por. A deal has one shelf.
type publicScheme struct{}

func (publicScheme) verifiable() bool { return true }

func (publicScheme) needs(_ *catalog, deal *ledger.Deal, _ tree.Hash) (ledger.Labels, error) {
	return deal.Labels, nil
}

func (publicScheme) count(deal *ledger.Deal, _ tree.Hash) uint64 { return deal.Chunks() }

func (publicScheme) load(_ *ledger.Deal, challenged int) int { return challenged + proofReads }

func (publicScheme) prove(ctx context.Context, n *Node, job proofJob) ([]byte, error) {
	challenge := job.statement.Expand()
	got, err := n.gather(ctx, job.batch, challenge.Labels(), job.shelves[0])
	if err != nil {
		return nil, err
	}
	return por.Prove(job.powers, challenge, got[0].read)
}

// delegatedScheme is that of package dpos. A deal's second shelf has an audit tag for each chunk.
type delegatedScheme struct{}

func (delegatedScheme) verifiable() bool { return false }

func (delegatedScheme) needs(_ *catalog, deal *ledger.Deal, _ tree.Hash) (ledger.Labels, error) {
	return deal.Labels, nil
}

func (delegatedScheme) count(deal *ledger.Deal, _ tree.Hash) uint64 { return deal.Chunks() }

func (delegatedScheme) load(_ *ledger.Deal, challenged int) int { return heaviestLoad(challenged) }

// heaviestLoad is the load of a delegated deal, which no other scheme exceeds.
func heaviestLoad(challenged int) int { return 2*challenged + 3*proofReads }

func (delegatedScheme) prove(ctx context.Context, n *Node, job proofJob) ([]byte, error) {
	auditPowers, err := n.powers.get(job.shelves[1].Key)
	if err != nil {
		return nil, err
	}
	got, err := n.gather(ctx, job.batch, job.statement.Expand().Labels(), job.shelves...)
	if err != nil {
		return nil, err
	}
	data, auditTags := got[0], got[1]
	read := func(label por.Label) (chunk []byte, tag, auditTag por.Tag, err error) {
		_, auditTag, err = auditTags.read(label)
		if err != nil {
			return nil, por.Tag{}, por.Tag{}, err
		}
		chunk, tag, err = data.read(label)
		return chunk, tag, auditTag, err
	}
	return dpos.Prove(job.powers, auditPowers, job.statement.Delegated().Challenge, read)
}

// segmentedScheme is that of package segment. A deal's second shelf has the segments, which list its chunks.
type segmentedScheme struct{}

func segmentShelf(deal *ledger.Deal) tree.Hash { return p2p.ShelvesOf(&deal.Terms)[1].ID() }

func (segmentedScheme) verifiable() bool { return true }

func (segmentedScheme) load(deal *ledger.Deal, challenged int) int {
	return challenged + min(challenged, len(deal.Table)) + proofReads
}

func (segmentedScheme) needs(c *catalog, deal *ledger.Deal, shelf tree.Hash) (ledger.Labels, error) {
	index := segmentShelf(deal)
	names := ledger.SegmentLabels(deal.Table)
	if shelf == index {
		return names, nil
	}
	return c.listedBy(index, names)
}

func (segmentedScheme) count(deal *ledger.Deal, shelf tree.Hash) uint64 {
	if shelf == segmentShelf(deal) {
		return uint64(len(deal.Table))
	}
	return deal.Chunks()
}

// prove takes two passes over the disk, since the segments say which chunks are challenged.
func (segmentedScheme) prove(ctx context.Context, n *Node, job proofJob) ([]byte, error) {
	challenge := job.statement.Segmented().Challenge
	places := por.NewChallenge(challenge.Seed, placesIn{challenge.Table}, challenge.Chunks).Labels()
	names := make([]por.Label, len(places))
	for i, place := range places {
		names[i].Extent = place.Extent
	}
	segmentBatch := batches.Get().(*chunks.Batch)
	defer batches.Put(segmentBatch)
	got, err := n.gather(ctx, segmentBatch, slices.Compact(slices.Clone(names)), job.shelves[1])
	if err != nil {
		return nil, err
	}
	segments := got[0]

	labels := make([]por.Label, len(places))
	for i, place := range places {
		listed := segment.Signed(segments[names[i]].Data).Labels()
		if int(place.Offset) >= len(listed) {
			return nil, segment.ErrTuples
		}
		labels[i] = listed[place.Offset]
	}
	got, err = n.gather(ctx, job.batch, labels, job.shelves[0])
	if err != nil {
		return nil, err
	}
	readSegment := func(s segment.Segment) (segment.Signed, error) {
		signed, _, err := segments.read(s.Label())
		return signed, err
	}
	return segment.Prove(job.powers, challenge, readSegment, got[0].read)
}

// placesIn indexes a table's chunks by their segment's name, with their place in it as the offset.
type placesIn struct{ segment.Table }

// At returns the places of ascending positions.
func (p placesIn) At(positions []uint64) []por.Label {
	places := make([]por.Label, len(positions))
	rest := p.Table
	var passed uint64 // the chunks of the segments before rest
	for i, position := range positions {
		for position-passed >= uint64(rest[0].Size) {
			passed += uint64(rest[0].Size)
			rest = rest[1:]
		}
		places[i] = por.Label{Extent: rest[0].Label().Extent, Offset: uint32(position - passed)}
	}
	return places
}
