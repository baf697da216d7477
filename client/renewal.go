package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

// survey finds the owner's volumes. Peers can hold that up or spoil it, so those that the home knows are then renewed without it.
func (w watcher) survey(ctx context.Context, except ledger.VolumeID) (volumeList, error) {
	stop := latest.Every(ctx, w.dealer.Patience, func(waiting context.Context) { w.renewKnown(waiting, except) })
	volumes, err := w.volumes(ctx)
	if stop(); err != nil {
		w.renewKnown(ctx, except)
	}
	return volumes, err
}

// renewKnown passes over a volume whose lookup is slow, since one peer can drag that out for hours.
func (w watcher) renewKnown(ctx context.Context, except ledger.VolumeID) {
	if w.NoRenew || w.owner == nil {
		return
	}
	for _, alias := range w.dealer.Memory.Aliases() {
		id := ledger.VolumeID{Owner: w.owner.Grant.Issuer, Alias: alias}
		if id == except {
			continue
		}
		looking, cancel := context.WithTimeout(ctx, max(w.dealer.Patience, DefaultPatience))
		v, err := w.dealer.Lookup(looking, id)
		switch cancel(); {
		case ctx.Err() != nil || err != nil && len(w.host.Peers()) == 0:
			return // offline, each further lookup would wait for its dials
		case err != nil:
			w.Log.Warn("cannot tell whether a term ends soon; will try again", "alias", alias.String(), "error", err)
		case v.Live():
			_ = w.attempt(ctx, v, w.renew) // it is logged, and tried again after the survey
		}
	}
}

// renewOthers keeps the other terms from running out during a long check of one volume. stop returns its first error.
func (w watcher) renewOthers(ctx context.Context, checked *volume, every time.Duration) (stop func() error) {
	if w.NoRenew {
		return func() error { return nil }
	}
	var first error
	end := latest.Every(ctx, every, func(waiting context.Context) {
		volumes, _ := w.survey(waiting, checked.ID) // the next turn tries again
		for _, v := range volumes.readable {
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

func (w watcher) renew(ctx context.Context, log *slog.Logger, seen *volume) error {
	// A deal left behind while its node was down is for the repair to bring into line.
	due := func(v *volume) bool {
		_, last := v.Ends()
		return last <= v.Head.Size+max(w.warningSlots(v.Root.Term), 2)
	}
	// A put that holds the volume renews it itself, and waiting for that would leave the other volumes to expire.
	if w.NoRenew || !due(seen) || w.dealer.Claimed(seen.ID) {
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
	info, err := w.extendTo(ctx, v, w.termEnd(v, v.Root.Term))
	if err == nil {
		log.Info("renewed", "until", units.Date(info.Ends))
	}
	return err
}

// takeBack revives a volume that expired while nobody was watching.
func (w watcher) takeBack(ctx context.Context, log *slog.Logger, seen *volume) error {
	// Each try holds the chunks for a day, and the nodes must get their turn to free them.
	if last := w.refused[seen.ID]; time.Since(last.at) < 2*units.Day {
		return last.err
	}
	if w.dealer.Claimed(seen.ID) {
		return nil
	}
	v, release, err := w.dealer.Change(ctx, seen.Root.Name)
	if err != nil {
		return err
	}
	defer release()
	if !w.expired(v) {
		return nil
	}
	info, err := w.extendExpired(ctx, v, v.Root.Term)
	switch {
	case info != nil:
		log.Warn("revived", "until", units.Date(info.Ends))
	case errors.Is(err, dealing.ErrFreed):
		err = fmt.Errorf("%w: %s; put it again, or `stornad rm` it", ErrLost, err.Error())
	case errors.Is(err, ErrLost):
		w.refused[v.ID] = refusal{err, time.Now()}
	}
	return err
}
