package keeper

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// margin is how many more nodes the volume can lose. The caller holds k.mu.
func (kept *keptVolume) margin() int {
	if kept.volume == nil {
		return 0
	}
	v := kept.volume
	return v.Root.Survives(slices.Concat(v.Missing, v.Lapsed(), v.Root.Behind)...)
}

// schedule gives the repairs to the volumes with the least margin. What one that gives way has sent stays on its nodes.
func (k *Keeper) schedule(ctx context.Context) {
	k.mu.Lock()
	defer k.mu.Unlock()
	turn := turnSlots * k.dealer.Genesis.Period()
	for _, kept := range k.volumes {
		if kept.cancel != nil && time.Now().After(kept.turnEnds) {
			kept.turns, kept.turnEnds = kept.turns+1, time.Now().Add(turn)
		}
	}
	for place, kept := range mostUrgent(slices.Collect(maps.Values(k.volumes))) {
		if place >= repairsAtOnce && kept.cancel != nil {
			kept.cancel()
		} else if place < repairsAtOnce && kept.cancel == nil {
			repairing, cancel := context.WithCancel(ctx)
			v, plan := kept.volume, *kept.plan
			kept.cancel, kept.turnEnds = cancel, time.Now().Add(turn)
			k.tasks.Go(func() {
				k.repair(repairing, kept, v, plan)
				cancel()
				if ctx.Err() == nil {
					k.schedule(ctx)
				}
			})
		}
	}
}

// mostUrgent orders those that are due or under repair. Each turn counts as a spare node, so that no repair holds the others up for ever.
func mostUrgent(volumes []*keptVolume) []*keptVolume {
	volumes = slices.DeleteFunc(volumes, func(kept *keptVolume) bool { return kept.plan == nil && kept.cancel == nil })
	rank := func(kept *keptVolume) int {
		rank := 2 * (max(kept.margin(), 0) + kept.turns)
		if kept.cancel == nil {
			rank++
		}
		return rank
	}
	slices.SortFunc(volumes, func(a, b *keptVolume) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), a.id.Compare(b.id)) })
	return volumes
}

// repair repairs a volume, or revives it if it has expired, and notes what came of that.
func (k *Keeper) repair(ctx context.Context, kept *keptVolume, v *lookup.Volume, plan upkeep.Plan) {
	log := k.config.Log.With("volume", nameOf(kept.id))
	var result *upkeep.Result
	var err error
	if v.Live() {
		result, err = k.upkeep.Repair(ctx, v, plan)
	} else {
		_, err = k.upkeep.Revive(ctx, v, min(v.Root.Term, maxTermSlots))
		if err == nil {
			log.Warn("revived")
		}
	}
	slot := k.config.Ledger.View().Signed()
	k.mu.Lock()
	defer k.mu.Unlock()
	kept.cancel = nil
	if result != nil && (result.Rebuilt > 0 || len(result.Moves) > 0) {
		k.count(kept, p2p.Upkeep{Rebuilt: result.Rebuilt, Moved: uint64(len(result.Moves)), RepairedMS: uint64(time.Now().UnixMilli())})
		log.Info("repaired", "chunks", result.Rebuilt, "uploaded", units.Size(result.Uploaded))
		result.LogMoves(log)
	}
	switch {
	case ctx.Err() != nil:
	case errors.Is(err, dealing.ErrConflict), errors.Is(err, stripe.ErrSuperseded):
		// The owner has put meanwhile. What was sent stays, and the next try adds the rest.
		kept.giveWay(slot)
	default:
		kept.pauseAfter(slot, err)
		if err != nil {
			log.Error("not repaired; will try again", "error", err)
		}
	}
}

// pauseAfter notes a repair that has run to its end. The nodes are asked again before the next, which comes ever later.
func (kept *keptVolume) pauseAfter(slot uint64, err error) {
	kept.plan, kept.unrepaired, kept.overtaken = nil, err, 0
	kept.repairAt = slot + min(firstRetrySlots<<min(kept.failures, 16), longestRetrySlots)
	kept.askAt = min(kept.askAt, kept.repairAt)
	kept.failures++
	if culprit, ok := transfer.Culprit(err); ok && !p2p.Curable(err) {
		others := slices.DeleteFunc(slices.Clone(kept.avoid), func(node ledger.Identity) bool { return node == culprit })
		kept.avoid = slices.Concat(others, []ledger.Identity{culprit})
	}
}

var errOvertaken = errors.New("each repair is overtaken by a put; pause the puts until one has finished")

func (kept *keptVolume) giveWay(slot uint64) {
	kept.plan, kept.askAt = nil, slot
	kept.overtaken++
	if kept.overtaken >= 3 {
		kept.unrepaired = errOvertaken
	}
}

const firstRetrySlots, longestRetrySlots uint64 = 6, 72

// maxTermSlots keeps the arithmetic on what a stranger's volume says in range.
const maxTermSlots = 1 << 44
