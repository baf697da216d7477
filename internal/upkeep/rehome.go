package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// LockHoldsLoss explains why a locked volume that has lost a stripe cannot replace a node.
const LockHoldsLoss = "the lock holds the deals to chunks that were lost, so no node can be replaced until the first put after it; store a copy under another name"

// rehome gives the columns of each node that is lost or leaving to a new one, and reports those that stay.
func (r *repairing) rehome(ctx context.Context, lost map[ledger.Identity]error) (stranded error) {
	v := r.volume
	leaving := r.transfer.Notices(ctx, slices.DeleteFunc(slices.Clone(v.Deals), func(d *ledger.Deal) bool { return lost[d.Terms.Provider] != nil }))
	if len(lost)+len(leaving) == 0 {
		return nil
	}
	var moving ledger.Labels
	for node, labels := range r.wanted() {
		if _, given := leaving[node]; given || lost[node] != nil {
			moving = moving.Union(labels)
		}
	}
	free := r.freeNodes(ctx, moving, r.plan.Avoid)
	// The lost come first, since there may be too few free nodes for all.
	for _, node := range root.NodesOf(v.Root.Holders) {
		if lost[node] == nil {
			continue
		}
		var stays error
		switch {
		case slices.Contains(r.plan.Spare, node):
			r.alone = append(r.alone, node)
			continue
		case errors.Is(lost[node], p2p.Busy) && !r.transfer.Failing(ctx, node):
			stays = fmt.Errorf("%w; its share stays where it is, so repair again later, or move it with --replace %s", lost[node], node)
		default:
			stays = r.move(ctx, node, lost[node], &free)
		}
		if stays != nil {
			r.alone, stranded = append(r.alone, node), stays
		}
	}
	for _, node := range root.NodesOf(v.Root.Holders) {
		if _, given := leaving[node]; given {
			stranded = cmp.Or(stranded, r.move(ctx, node, fmt.Errorf("storage node %s is leaving", node.Short()), &free))
		}
	}
	return stranded
}

// freeNodes returns those that could take a share, the best first.
func (r *repairing) freeNodes(ctx context.Context, moving ledger.Labels, avoid []ledger.Identity) []ledger.Identity {
	v, nodes := r.volume, len(root.NodesOf(r.holders))
	candidates, _ := r.transfer.Candidates(ctx, r.slotsLeft()) // move reports having none
	layout, each := transfer.Layout{Data: v.Code.Data, Parity: v.Code.Parity}, (len(r.holders)+nodes-1)/nodes
	// A node that has part of a share from an earlier try has used some of its room for that.
	begun := r.transfer.HoldingAny(ctx, transfer.WithRoom(candidates, 0, layout, 0), r.keys.Shelves[0], moving)
	free := root.NodesOf(append(begun, transfer.WithRoom(candidates, r.bytes(), layout, each)...))
	free = slices.DeleteFunc(free, func(node ledger.Identity) bool { return slices.Contains(r.holders, node) || v.Custody().Names(node) })
	slices.SortStableFunc(free, func(a, b ledger.Identity) int { return cmp.Compare(slices.Index(avoid, a), slices.Index(avoid, b)) })
	return free
}

// bytes returns about how many the volume holds, parity aside. It takes each chunk that a lock retains to be full.
func (r *repairing) bytes() (bytes uint64) {
	if r.store != nil {
		bytes = r.store.Bytes()
	}
	retainedStripes := r.retained.Count() / uint64(len(r.holders))
	return bytes + retainedStripes*uint64(r.volume.Code.Capacity())
}

// move gives a node's columns to the first free one that will have them, or says why not.
func (r *repairing) move(ctx context.Context, from ledger.Identity, reason error, free *[]ledger.Identity) error {
	if _, err := r.dealer.Cause(ctx, r.transfer, r.volume, from); err != nil {
		return fmt.Errorf("%s, and %w", reason.Error(), err)
	}
	carries, err := r.canCarryRetained(ctx, from)
	if err != nil {
		return fmt.Errorf("%s, and %w", reason.Error(), err)
	}
	_, guarded := r.dealer.Grace(r.volume)
	if guarded && !carries {
		return fmt.Errorf("%s, and %w: %s", reason.Error(), dealing.ErrStays, LockHoldsLoss)
	}
	var retained ledger.Labels
	if carries {
		retained = r.retained[from]
	}
	wanted := r.listed[from].Union(retained)
	for len(*free) > 0 {
		to := (*free)[0]
		*free = (*free)[1:]
		missing, err := r.inspect(ctx, to, wanted)
		if err != nil {
			continue
		}
		for column, holder := range r.holders {
			if holder == from {
				r.holders[column] = to
			}
		}
		r.listed[to], r.retained[to] = r.listed[from], retained
		r.missing[to], r.result.Moves = missing, append(r.result.Moves, Move{from, to, reason.Error()})
		return nil
	}
	return fmt.Errorf("%s, and no other storage node has room for its share; add one and repair again", reason.Error())
}
