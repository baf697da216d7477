package watch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// RenewName renews one volume if its term ends soon, and revives it if that has ended.
func (w *Watcher) RenewName(ctx context.Context, name string) error {
	v, err := w.dealer.LookupName(ctx, name)
	switch {
	case err != nil:
		return err
	case v.Live():
		return w.renew(ctx, w.Log, v)
	case w.dealer.HasExpired(v):
		return w.takeBack(ctx, w.Log, v)
	}
	return w.dealer.Unknown(v, name)
}

// listVolumes finds the owner's volumes. Peers can hold that up or spoil it, so those that the home knows are then renewed without it.
func (w *Watcher) listVolumes(ctx context.Context, except ledger.VolumeID) (lookup.List, error) {
	stop := latest.Every(ctx, w.dealer.Patience, func(waiting context.Context) { w.renewKnown(waiting, except) })
	volumes, err := w.dealer.List(ctx)
	stop()
	if err != nil {
		w.renewKnown(ctx, except)
	}
	return volumes, err
}

// renewKnown passes over a volume whose lookup is slow, since one peer can drag that out for hours.
func (w *Watcher) renewKnown(ctx context.Context, except ledger.VolumeID) {
	if w.NoRenew || w.dealer.Owner == nil {
		return
	}
	for _, alias := range w.dealer.Memory.Aliases() {
		id := ledger.VolumeID{Owner: w.dealer.Owner.Grant.Issuer, Alias: alias}
		if id == except {
			continue
		}
		looking, cancel := context.WithTimeout(ctx, max(w.dealer.Patience, lookup.DefaultPatience))
		v, err := w.dealer.Lookup(looking, id)
		cancel()
		switch {
		case ctx.Err() != nil || err != nil && len(w.dealer.Host.Peers()) == 0:
			return // offline, each further lookup would wait for its dials
		case err != nil:
			w.Log.Warn("cannot tell whether a term ends soon; will try again", "alias", alias.String(), "error", err)
		case v.Live():
			_ = w.attempt(ctx, v, w.renew) // it is logged, and tried again after the listing
		}
	}
}

// renewOthers keeps the other terms from running out during a long check of one volume. stop returns its first error.
func (w *Watcher) renewOthers(ctx context.Context, checked *lookup.Volume, every time.Duration) (stop func() error) {
	if w.NoRenew {
		return func() error { return nil }
	}
	var first error
	end := latest.Every(ctx, every, func(waiting context.Context) {
		volumes, _ := w.listVolumes(waiting, checked.ID) // the next turn tries again
		for _, v := range volumes.Readable {
			if v.Live() && v.ID != checked.ID {
				first = cmp.Or(first, w.attempt(ctx, v, w.renew))
			}
		}
	})
	return func() error {
		end()
		return first
	}
}

func (w *Watcher) renew(ctx context.Context, log *slog.Logger, seen *lookup.Volume) error {
	// A deal left behind while its node was down is for the repair to bring into line.
	due := func(v *lookup.Volume) bool {
		_, last := v.Ends()
		return last <= v.Head.Size+max(w.dealer.WarningSlots(v.Root.Term), 2)
	}
	// A put that holds the volume renews it itself, and waiting for that would leave the other volumes to expire.
	if w.NoRenew || !due(seen) || w.dealer.Memory.Claimed(seen.ID.Alias) {
		return nil
	}
	v, release, err := w.dealer.ChangeStored(ctx, seen.Root.Name)
	if err != nil {
		return err
	}
	defer release()
	if !due(v) {
		return nil
	}
	v, err = w.upkeep.Renew(ctx, v, v.TermEnd(v.Root.Term))
	if err == nil {
		log.Info("renewed", "until", endDate(v))
	}
	return err
}

// takeBack revives a volume that expired while nobody was watching.
func (w *Watcher) takeBack(ctx context.Context, log *slog.Logger, seen *lookup.Volume) error {
	// Each try holds the chunks for a day, and the nodes must get their turn to free them.
	if last := w.refused[seen.ID]; time.Since(last.at) < 2*units.Day {
		return last.err
	}
	if w.dealer.Memory.Claimed(seen.ID.Alias) {
		return nil
	}
	v, release, err := w.dealer.Change(ctx, seen.Root.Name)
	if err != nil {
		return err
	}
	defer release()
	if !w.dealer.HasExpired(v) {
		return nil
	}
	revived, err := w.upkeep.ReviveAll(ctx, v, v.Root.Term)
	switch {
	case revived != nil:
		log.Warn("revived", "until", endDate(revived))
	case errors.Is(err, lookup.ErrFreed):
		err = fmt.Errorf("%w: %s; put it again, or `stornad rm` it", stripe.ErrLost, err.Error())
	case errors.Is(err, stripe.ErrLost):
		w.refused[v.ID] = refusal{err, time.Now()}
	}
	return err
}

// endDate returns about when the first of a volume's deals ends.
func endDate(v *lookup.Volume) string {
	first, _ := v.Ends()
	return units.Date(v.Head.Estimate(first))
}
