package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// Under a lock the deals keep every label, and the newest table need not list them all: a thief may have written it,
// or a put may have given up lost stripes. This file rebuilds such chunks from the tables of earlier versions.

// findShares divides what each node is to hold into what the newest table lists, and what only a lock retains.
func (r *repairing) findShares() {
	v := r.volume
	r.listed = transfer.HoldingsOf(r.holders, r.chunks)
	r.retained = transfer.Holdings{}
	if !v.KeepsVersions() {
		return
	}
	for node, labels := range r.listed {
		deal := v.Deal(node)
		if deal == nil {
			continue
		}
		r.retained[node] = deal.Labels.Minus(labels)
		// A thief's table may list chunks that were never stored.
		if !slices.Contains(v.Root.Behind, node) {
			r.listed[node] = labels.Intersect(deal.Labels)
		}
	}
}

// wanted returns the labels of each of the holders.
func (r *repairing) wanted() transfer.Holdings {
	all := transfer.Holdings{}
	for _, node := range r.holders {
		all[node] = r.listed[node].Union(r.retained[node])
	}
	return all
}

// afterMoves returns a version's holders as this repair leaves them.
func (r *repairing) afterMoves(holders []ledger.Identity) []ledger.Identity {
	holders = slices.Clone(holders)
	for column, node := range holders {
		for _, move := range r.result.Moves {
			if move.From == node {
				holders[column] = move.To
			}
		}
	}
	return holders
}

// A mendStep mends those of the lacking chunks that one version's table lists, and returns the ones that it has.
type mendStep func(
	ctx context.Context, store *stripe.Store, holders []ledger.Identity, lacking transfer.Holdings,
) (done transfer.Holdings, damage *stripe.Damage, err error)

// mendFromEarlier goes back through the lock's versions until no chunk is lacking. It returns those that still are.
// hole is set if a version lists any of them, and cannot rebuild it.
func (r *repairing) mendFromEarlier(
	ctx context.Context, lacking transfer.Holdings, step mendStep,
) (rest transfer.Holdings, hole, err error) {
	if lacking.Count() == 0 {
		return lacking, nil, nil
	}
	if r.versions == nil {
		r.versions, err = r.dealer.LockedVersions(ctx, r.volume.ID, nil)
		if err != nil {
			return nil, nil, fmt.Errorf("the versions that the lock keeps cannot be listed: %w", err)
		}
	}
	for _, v := range slices.Backward(r.versions) {
		done, failure := r.mendFrom(ctx, v, lacking, step)
		if failure != nil && !isTablesFault(failure) {
			return nil, nil, failure
		}
		hole = cmp.Or(hole, failure)
		lacking = lacking.Minus(done)
		if lacking.Count() == 0 {
			return lacking, nil, nil
		}
	}
	return lacking, hole, nil
}

func (r *repairing) mendFrom(
	ctx context.Context, v *lookup.LockedVersion, lacking transfer.Holdings, step mendStep,
) (transfer.Holdings, error) {
	fetcher := r.transfer.LockedFetcher(v, v.Root.Holders, slices.Concat(r.volume.Missing, r.alone))
	store, err := reading.OpenStore(ctx, v.Volume, fetcher)
	if err != nil {
		return nil, err
	}
	holders := r.afterMoves(v.Root.Holders)
	lacking = lacking.Intersect(transfer.HoldingsOf(holders, store.Chunks()))
	if lacking.Count() == 0 {
		return nil, nil
	}
	done, damage, err := step(ctx, store, holders, lacking)
	if err != nil {
		return nil, err
	}
	return done, damage.Err
}

// isTablesFault reports a failure to rebuild from one table that another version's may not have.
func isTablesFault(err error) bool {
	return stripe.IsHole(err) || errors.Is(err, stripe.ErrMismatch) || errors.Is(err, p2p.Invalid) ||
		errors.Is(err, ledger.RuleEncoding)
}

// rehearseMend is a mendStep that sends nothing. It returns the chunks that could be rebuilt, if that is all of them.
func rehearseMend(
	ctx context.Context, store *stripe.Store, holders []ledger.Identity, lacking transfer.Holdings,
) (transfer.Holdings, *stripe.Damage, error) {
	damage, err := store.Mend(ctx, stripe.Mending{Lacking: lacking.ByColumn(holders, store.Chunks())})
	if err != nil || damage.Err != nil {
		return nil, damage, err
	}
	return lacking, damage, nil
}

// canCarryRetained reports whether all that the lock retains on a node can be rebuilt for another.
func (r *repairing) canCarryRetained(ctx context.Context, from ledger.Identity) (bool, error) {
	if len(r.retained[from]) == 0 {
		return true, nil
	}
	lacking := transfer.Holdings{}
	for _, node := range r.holders {
		lacking[node] = r.retained[node]
		if missing, examined := r.missing[node]; examined && node != from {
			lacking[node] = lacking[node].Intersect(missing)
		}
	}
	rest, _, err := r.mendFromEarlier(ctx, lacking, rehearseMend)
	return len(rest[from]) == 0, err
}

// rebuildLocked is rebuild for a volume whose lock keeps versions. A loss among the chunks that only the lock
// retains does not keep the rest from being repaired, and goes to r.unmended.
func (r *repairing) rebuildLocked(ctx context.Context) error {
	lacking, newestErr := maps.Clone(r.missing), error(nil)
	if r.store != nil {
		done, damage, err := r.resendFrom(ctx, r.store, r.holders, lacking)
		if err != nil && !isTablesFault(err) {
			return err
		}
		newestErr = err
		if err == nil {
			lacking, newestErr = lacking.Minus(done), explainDamage(damage)
		}
	}
	rest, hole, err := r.mendFromEarlier(ctx, lacking, r.resendFrom)
	if err != nil {
		return err
	}
	if newestErr != nil && rest.Intersect(r.listed).Count() > 0 {
		return newestErr
	}
	if rest.Count() == 0 {
		return nil
	}
	count := units.Count(rest.Count(), "chunk")
	for _, move := range r.result.Moves {
		if len(rest[move.To]) > 0 {
			return fmt.Errorf("no share was moved, since the lock keeps %s that cannot be rebuilt: %w", count, cmp.Or(hole, stripe.ErrLost))
		}
	}
	if hole != nil && r.costsSnapshots(ctx) {
		r.unmended = fmt.Errorf("the lock keeps %s that cannot be rebuilt: %w; `stornad check` names the lost files", count, hole)
	} else {
		r.dealer.Notify("warning: the lock keeps %s that cannot be rebuilt, and that no listed snapshot needs", count)
	}
	return nil
}

// costsSnapshots reports whether a loss may matter. A put may have stored the lost files again, which only a
// holder of the read key can tell.
func (r *repairing) costsSnapshots(ctx context.Context) bool {
	if r.dealer.Owner == nil {
		return true
	}
	h, err := r.reader.Whole(ctx, r.volume, true)
	if err == nil {
		_, err = h.Check(ctx, reading.CheckOptions{})
	}
	return err != nil
}
