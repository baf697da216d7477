// Package watch looks after all of an owner's volumes unattended.
//
// Start at Watcher.Round. It decides when a volume needs a renewal (renewal.go) or a repair (check.go), and package upkeep does either.
package watch

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/storna/storna/internal/auditing"
	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/upkeep"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// ErrUnproven reports a volume of which the ledger does not show that it can be restored.
var ErrUnproven = errors.New("nothing shows that the volume can be restored")

// Defaults for Options, in slots: an hour and two hours at the default period.
const (
	everySlots = 12
	graceSlots = 24
)

// sampleSlots is how long quick audits stand in for a sampled one: a day at the default period.
const sampleSlots = 288

// Options adjust watching. client.WatchOptions says what each does.
type Options struct {
	Every   time.Duration
	Grace   time.Duration
	NoRenew bool
	Log     *slog.Logger
}

// A Watcher remembers what its earlier rounds did. It is for one goroutine.
type Watcher struct {
	Options
	dealer  *dealing.Dealer
	upkeep  *upkeep.Service
	auditor auditing.Auditor

	sampled map[ledger.VolumeID]uint64 // the last slot of each volume's last sampled audit
	refused map[ledger.VolumeID]refusal
}

// A refusal is a revival that failed after the nodes had read everything.
type refusal struct {
	err error
	at  time.Time
}

// New returns a watcher that acts through an owner's dealer.
func New(dealer *dealing.Dealer, upkeep *upkeep.Service, options Options) *Watcher {
	options.Every = cmp.Or(options.Every, everySlots*dealer.Genesis.Period())
	options.Grace = cmp.Or(options.Grace, graceSlots*dealer.Genesis.Period())
	options.Log = cmp.Or(options.Log, slog.New(slog.DiscardHandler))
	return &Watcher{
		Options: options, dealer: dealer, upkeep: upkeep, auditor: auditing.New(dealer.Ledger),
		sampled: map[ledger.VolumeID]uint64{}, refused: map[ledger.VolumeID]refusal{},
	}
}

// Run makes rounds until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	for {
		pause, _ := w.Round(ctx) // it has logged its errors
		if !latest.Sleep(ctx, pause) {
			return
		}
	}
}

// Round looks after every volume once. It returns how long the next one can wait, and its first error.
func (w *Watcher) Round(ctx context.Context) (pause time.Duration, first error) {
	volumes, err := w.listVolumes(ctx, ledger.VolumeID{})
	if err != nil {
		if ctx.Err() == nil {
			w.Log.Warn("cannot read the ledger; will try again", "error", err)
		}
		return min(w.Every, w.dealer.Genesis.Period()), err
	}
	pause = w.Every
	for _, u := range volumes.Unreadable {
		w.Log.Error("unreadable, so it is neither checked nor renewed", "volume", u.Name, "error", u.Cause)
		first = cmp.Or(first, u.Err())
		if p2p.Curable(u.Cause) {
			pause = min(pause, w.dealer.Genesis.Period())
		}
	}
	for _, v := range volumes.Readable {
		if v.Live() && !w.NoRenew {
			first = cmp.Or(first, w.attempt(ctx, v, w.renew))
			if slots := w.dealer.WarningSlots(v.Root.Term) / 2; slots < w.dealer.Genesis.Slots(pause) {
				pause = time.Duration(max(slots, 1)) * w.dealer.Genesis.Period()
			}
		}
	}
	for _, v := range volumes.Readable {
		task := w.checkWithinTerm
		if w.dealer.HasExpired(v) && !w.NoRenew {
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
func (w *Watcher) attempt(ctx context.Context, v *lookup.Volume, task func(context.Context, *slog.Logger, *lookup.Volume) error) error {
	log := w.Log.With("volume", v.Root.Name)
	err := task(ctx, log, v)
	if err != nil && ctx.Err() == nil {
		log.Error("not done; will try again", "error", err)
	}
	return err
}

var errTermTooShort = errors.New("checking it takes over half of what is left of its term; lengthen that with `stornad extend`")

// checkWithinTerm gives way to the volume's own renewal, which a repair under way would hold up.
func (w *Watcher) checkWithinTerm(ctx context.Context, log *slog.Logger, seen *lookup.Volume) error {
	if w.NoRenew {
		return w.check(ctx, log, seen)
	}
	for range 2 {
		v, err := w.dealer.Lookup(ctx, seen.ID)
		if err != nil || !v.Live() {
			return err
		}
		checking, cancel := context.WithTimeout(ctx, max(w.upkeep.HalfOfTermLeft(v), 2*w.dealer.Patience))
		err = w.check(checking, log, v)
		cut := err != nil && checking.Err() != nil && ctx.Err() == nil
		cancel()
		if !cut {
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
