package audit

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/dpos"
	"github.com/storna/storna/proofs/tree"
)

// A Reader answers questions about the ledger under one verified head. It is
// not safe for concurrent use.
type Reader struct{ v *verifier }

// NewReader takes the newest head among peers, which must extend the known ones.
func NewReader(ctx context.Context, g *ledger.Genesis, peers []Peer, known ...ledger.Commitment) (*Reader, error) {
	return NewReaderAt(ctx, g, peers, time.Time{}, known...)
}

// NewReaderAt is NewReader for a caller with a clock. Slow peers get longer while every head shown [MayLag].
func NewReaderAt(
	ctx context.Context, g *ledger.Genesis, peers []Peer, now time.Time, known ...ledger.Commitment,
) (*Reader, error) {
	v, err := connect(ctx, g, peers, now, known...)
	if err != nil {
		return nil, err
	}
	return &Reader{v}, nil
}

// Head returns the head that the reader's answers hold for.
func (r *Reader) Head() *ledger.Head { return r.v.head }

// Volume looks a volume up. Its deals must include pins, at those revisions or later.
func (r *Reader) Volume(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) (*Volume, error) {
	return hedged(ctx, r.v, func(ctx context.Context, v *verifier) (*Volume, error) {
		return v.format.volume(ctx, id, pins)
	})
}

// Ended returns Volume.Ended with none left out, unless the ledger has format 1 and every peer lies.
// It takes the evidence of a quick audit, which Volume does without.
func (r *Reader) Ended(ctx context.Context, id ledger.VolumeID, pins []ledger.Pin) ([]*ledger.Deal, error) {
	volume, err := hedged(ctx, r.v, func(ctx context.Context, v *verifier) (*Volume, error) {
		return v.format.volumeWithPast(ctx, id, pins)
	})
	if err != nil {
		return nil, err
	}
	return volume.Ended, nil
}

// An anchor is a volume's newest version, and the digest of its state.
type anchor struct {
	version uint64
	digest  tree.Hash
}

// Anchor returns a volume's newest version and the Anchor.Volume for its next, once that history is
// shown to be the one that the owner signed. Both are zero on a ledger of format 1.
// Keepers' updates are held to the pins, as in an audit.
func (r *Reader) Anchor(
	ctx context.Context, id ledger.VolumeID, pins ...ledger.Pin,
) (version uint64, digest tree.Hash, err error) {
	found, err := hedged(ctx, r.v, func(ctx context.Context, v *verifier) (anchor, error) {
		return v.format.anchor(ctx, id, pins)
	})
	return found.version, found.digest, err
}

// A Volume is the present state of a volume on the ledger.
type Volume struct {
	// Newest is a revision of the newest version, or nil if there never was one.
	Newest *ledger.Deal
	// Deals are in force in the open slot.
	Deals []*ledger.Deal
	// Ended are its other deals, as their last revisions left them, the last opened first.
	// A peer can leave out those that ended before the newest version; see Reader.Ended.
	Ended []*ledger.Deal
	// Missing are the storage nodes that missed the last sealed slot.
	Missing []ledger.Identity

	whole []*history // the deals in force that hold all their chunks
}

// Proving returns the storage nodes that hold all their chunks of the newest version,
// and did not miss the last slot. key, unless it is nil, verifies delegated answers.
func (v *Volume) Proving(key dpos.Verifier) []ledger.Identity {
	var nodes []ledger.Identity
	for _, h := range v.whole {
		h.verifyRecorded(key)
		if len(h.missed) == 0 && h.falseAnswers() == 0 {
			nodes = append(nodes, h.Provider)
		}
	}
	return nodes
}

// Version returns the number of the newest version, or 0.
func (v *Volume) Version() uint64 {
	if v.Newest == nil {
		return 0
	}
	return v.Newest.Terms.Version.Number
}

// volume returns what a confirmed claim about the last sealed slot says of the present.
func (a *account) volume() *Volume {
	open := a.request.Size
	volume := &Volume{}
	newest := a.newest()
	if newest != nil {
		volume.Newest = newest.revisions.newest()
		volume.whole = dealsWhere(a.versionIn(open).whole, func(h *history) bool { return h.Life.To >= open })
	}
	for _, h := range a.deals {
		deal := h.revisionIn(open)
		if deal == nil {
			volume.Ended = append(volume.Ended, h.revisions.newest())
			continue
		}
		volume.Deals = append(volume.Deals, deal)
		if len(h.missed) > 0 {
			volume.Missing = append(volume.Missing, deal.Terms.Provider)
		}
	}
	slices.SortStableFunc(volume.Ended, func(a, b *ledger.Deal) int { return cmp.Compare(b.Terms.Opened, a.Terms.Opened) })
	return volume
}
