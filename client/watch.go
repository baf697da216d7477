package client

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
)

// Defaults for WatchOptions, in slots: an hour and two hours at the default period.
const (
	watchEverySlots = 12
	watchGraceSlots = 24
)

// watchSampleSlots is how long quick audits stand in for a sampled one: a day at the default period.
const watchSampleSlots = 288

// WatchOptions adjusts watching. The zero value is right for most.
type WatchOptions struct {
	// Every is the time between rounds.
	Every time.Duration
	// Grace is how long a node may miss every slot before its share is moved.
	Grace time.Duration
	// NoRenew lets terms run out.
	NoRenew bool
	// Log is told what each round found and did.
	Log *slog.Logger
}

type watcher struct {
	*Client
	WatchOptions
	sampled map[ledger.VolumeID]uint64 // the last slot of each volume's last sampled audit
	refused map[ledger.VolumeID]refusal
}

// A refusal is a revival that failed after the nodes had read everything.
type refusal struct {
	err error
	at  time.Time
}

func (c *Client) newWatcher(options WatchOptions) watcher {
	options.Every = cmp.Or(options.Every, watchEverySlots*c.genesis.Period())
	options.Grace = cmp.Or(options.Grace, watchGraceSlots*c.genesis.Period())
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	return watcher{c, options, map[ledger.VolumeID]uint64{}, map[ledger.VolumeID]refusal{}}
}

// Watch runs Tend until ctx ends. A round that fails is logged, and the next tries again.
func (c *Client) Watch(ctx context.Context, options WatchOptions) error {
	if c.owner == nil {
		return dealing.ErrNoSecret
	}
	w := c.newWatcher(options)
	for {
		pause, _ := w.round(ctx) // it has logged its errors
		if !latest.Sleep(ctx, pause) {
			return nil
		}
	}
}

// Tend looks after every volume once. It renews a term that ends soon, audits
// the recent slots, reads some chunks from each node, asks what damage each has found, and repairs what is wrong.
func (c *Client) Tend(ctx context.Context, options WatchOptions) error {
	_, err := c.newWatcher(options).round(ctx)
	return err
}

// Renew is the part of Tend that keeps one volume from running out: it renews a term that ends soon, and revives one that has ended.
func (c *Client) Renew(ctx context.Context, name string, log *slog.Logger) error {
	id, err := c.dealer.VolumeID(name)
	if err != nil {
		return err
	}
	v, err := c.dealer.Lookup(ctx, id)
	switch w := c.newWatcher(WatchOptions{Log: log}); {
	case err != nil:
		return err
	case v.Live():
		return w.renew(ctx, w.Log, v)
	case c.expired(v):
		return w.takeBack(ctx, w.Log, v)
	}
	return c.dealer.Unknown(v, name)
}

// round returns how long the next one can wait, and its first error.
func (w watcher) round(ctx context.Context) (pause time.Duration, first error) {
	volumes, err := w.survey(ctx, ledger.VolumeID{})
	if err != nil {
		if ctx.Err() == nil {
			w.Log.Warn("cannot read the ledger; will try again", "error", err)
		}
		return min(w.Every, w.genesis.Period()), err
	}
	pause = w.Every
	for _, u := range volumes.unreadable {
		w.Log.Error("unreadable, so it is neither checked nor renewed", "volume", u.name, "error", u.cause)
		first = cmp.Or(first, u.err())
		if transfer.Curable(u.cause) {
			pause = min(pause, w.genesis.Period())
		}
	}
	for _, v := range volumes.readable {
		if v.Live() && !w.NoRenew {
			first = cmp.Or(first, w.attempt(ctx, v, w.renew))
			if slots := w.warningSlots(v.Root.Term) / 2; slots < w.genesis.Slots(pause) {
				pause = time.Duration(max(slots, 1)) * w.genesis.Period()
			}
		}
	}
	for _, v := range volumes.readable {
		task := w.checkWithinTerm
		if w.expired(v) && !w.NoRenew {
			task = w.takeBack
		} else if !v.Live() {
			continue
		}
		stop := w.renewOthers(ctx, v, pause)
		err := w.attempt(ctx, v, task)
		first = cmp.Or(first, err, stop())
	}
	return pause, cmp.Or(ctx.Err(), first)
}

// attempt logs a task's failure.
func (w watcher) attempt(ctx context.Context, v *volume, task func(context.Context, *slog.Logger, *volume) error) error {
	log := w.Log.With("volume", v.Root.Name)
	err := task(ctx, log, v)
	if err != nil && ctx.Err() == nil {
		log.Error("not done; will try again", "error", err)
	}
	return err
}

var errTermTooShort = errors.New("checking it takes over half of what is left of its term; lengthen that with `stornad extend`")

// checkWithinTerm gives way to the volume's own renewal, which a repair under way would hold up.
func (w watcher) checkWithinTerm(ctx context.Context, log *slog.Logger, seen *volume) error {
	if w.NoRenew {
		return w.check(ctx, log, seen)
	}
	for range 2 {
		v, err := w.dealer.Lookup(ctx, seen.ID)
		if err != nil || !v.Live() {
			return err
		}
		_, last := v.Ends()
		checking, cancel := context.WithTimeout(ctx, max(v.Head.Estimate(last).Sub(w.networkTime())/2, 2*w.dealer.Patience))
		err = w.check(checking, log, v)
		cut := err != nil && checking.Err() != nil && ctx.Err() == nil
		if cancel(); !cut {
			return err
		}
		if v, err = w.dealer.Lookup(ctx, seen.ID); err == nil && v.Live() {
			err = w.renew(ctx, log, v)
		}
		if err != nil {
			return err
		}
	}
	return errTermTooShort
}
