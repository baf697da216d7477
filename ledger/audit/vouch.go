package audit

import (
	"context"
	"maps"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	"github.com/storna/storna/proofs/tree"
)

// auditReplayRanges bounds the label ranges of all revisions that an audit replays, which take some seconds.
const auditReplayRanges = 1 << 27

// vouch makes sure that a volume's state follows from what its owner signed, and slots admitted. Time nodes
// could otherwise commit to labels, keys or a lineup of their own, or backdate an update, and pass every sample.
//
// An anchored volume is replayed from its owner's last update, and any other from its first.
func (v *verifier) vouch(
	ctx context.Context, id ledger.VolumeID, state *ledger.VolumeState, budget int, pins ...ledger.Pin,
) error {
	r := replayer{genesis: v.genesis, volume: id, pins: pins, budget: budget, deals: map[ledger.DealID]*ledger.Deal{}}
	var from uint64
	apply := (*replayer).admit
	if state.Anchored {
		resumed, err := fromAny(ctx, v, func(peer Peer) (replayer, error) {
			return v.resumeAtOwnersLast(ctx, peer, r, state)
		})
		if err != nil {
			return err
		}
		r = resumed
		from = r.history.State.Admitted + 1
		// A keeper's anchors vouch for nothing, so its updates are followed one by one.
		apply = (*replayer).follow
	}
	for r.history.State.Version < state.Version {
		next, err := fromAny(ctx, v, func(peer Peer) (replayer, error) {
			return v.replayPage(ctx, peer, r, from, apply)
		})
		if err != nil {
			return err
		}
		r = next
		from = r.history.State.Admitted + 1
	}
	return r.reaches(state)
}

// resumeAtOwnersLast returns a copy of a new replayer that has followed the owner's last update.
func (v *verifier) resumeAtOwnersLast(
	ctx context.Context, peer Peer, r replayer, state *ledger.VolumeState,
) (replayer, error) {
	inquiry := chronicle.Inquiry{Topic: chronicle.TopicNewest, Volume: r.volume}
	newest, err := inquire[chronicle.Newest](ctx, v, peer, inquiry)
	if err != nil {
		return r, err
	}
	if err := v.checkAdmitted(ctx, peer, []chronicle.Admitted{newest.Admitted}); err != nil {
		return r, err
	}
	if err := r.resume(&newest); err != nil {
		return r, err
	}
	// If no keeper has updated the volume since, that update must be the newest of all.
	if state.KeptSince == 0 {
		if err := r.reaches(state); err != nil {
			return r, err
		}
	}
	return r, nil
}

// replayPage returns a copy of a replayer that has applied the next page of updates from a slot on.
// A page counts whole or not at all, so that the next peer goes on from the last.
func (v *verifier) replayPage(
	ctx context.Context, peer Peer, r replayer, from uint64, apply func(*replayer, uint64, ledger.Update) error,
) (replayer, error) {
	page, err := v.admittedUpdates(ctx, peer, r.volume, r.history.State.Version+1, from)
	if err != nil {
		return r, err
	}
	r.deals = maps.Clone(r.deals)
	for _, a := range page {
		if err := apply(&r, a.Slot, a.Update); err != nil {
			return r, err
		}
	}
	return r, nil
}

// admittedUpdates asks a peer for a volume's next few updates from a slot on, where version due is expected.
// It returns at least one, and each is among its slot's records.
func (v *verifier) admittedUpdates(
	ctx context.Context, peer Peer, id ledger.VolumeID, due, from uint64,
) ([]chronicle.Admitted, error) {
	inquiry := chronicle.Inquiry{Topic: chronicle.TopicUpdates, Volume: id, Span: ledger.Span{From: from}}
	page, err := inquire[[]chronicle.Admitted](ctx, v, peer, inquiry)
	if err != nil {
		return nil, err
	}
	if len(page) == 0 {
		return nil, ledger.RuleClaim.Errorf("version %d of the volume is left out", due)
	}
	if err := v.checkAdmitted(ctx, peer, page); err != nil {
		return nil, err
	}
	return page, nil
}

// checkAdmitted holds updates to the records of their slots, on which the work of all later ones depends.
func (v *verifier) checkAdmitted(ctx context.Context, peer Peer, updates []chronicle.Admitted) error {
	p := plan{}
	for _, a := range updates {
		if a.Slot >= v.head.Size {
			return ledger.RuleClaim.Errorf("an update is shown for slot %d, which is not sealed yet", a.Slot)
		}
		p.header(a.Slot)
	}
	if err := v.openFrom(ctx, peer, p); err != nil {
		return err
	}
	for _, a := range updates {
		indexes := make([]uint64, len(a.Update))
		leaves := make([]tree.Hash, len(a.Update))
		for i := range a.Update {
			indexes[i] = a.Index + uint64(i)
			leaves[i] = a.Update[i].CID().Leaf()
		}
		if !v.slots[a.Slot].header.Records.Opens(indexes, leaves, a.Path) {
			return ledger.RulePath.Errorf("slot %d did not admit the update shown for it", a.Slot)
		}
	}
	return nil
}
