package dealing

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

var errRefused = errors.New("the ledger did not admit the update")

// A pendingError says why the wait for an update ended, and that the update has not.
type pendingError struct {
	cause  error
	queued bool
}

func (e pendingError) Unwrap() []error { return []error{e.cause, ErrPending} }

func (e pendingError) Error() string {
	cause := e.cause.Error()
	if errors.Is(e.cause, context.Canceled) {
		cause = "interrupted"
	}
	if e.queued {
		return cause + "; the update is queued all the same, and will take effect with the next slot; `stornad ls` shows when it has"
	}
	return cause + "; the update is signed and may still take effect: the next command that changes this volume sends it again first"
}

// admit hands an update to the time nodes and, if asked, waits for the slot that admits it.
func (d *Dealer) admit(ctx context.Context, v *lookup.Volume, update ledger.Update, wait bool) (*lookup.Volume, error) {
	terms, period := &update[0].Terms, d.Genesis.Period()
	// An election takes seconds. A slot may be as late as the work is slow.
	submitWait, sealWait := 10*time.Second, max(3*period, 15*time.Second)
	submitBy, sealBy, online := time.Now().Add(submitWait), time.Now().Add(sealWait), time.Now()
	for told := false; ; {
		submitted := d.submit(ctx, v.Head.Members, update)
		if submitted == nil && !told {
			_ = d.Memory.Update(v.ID.Alias, func(r *memory.Record) { r.Queued = len(r.Pending) > 0 }) // only a hint to wait
			told = true
			if !wait {
				return v, nil
			}
			d.Notify("waiting for slot %d to admit the update, due in %s", v.Head.Size, units.Duration(max(v.Head.Time.Add(period).Sub(d.Host.Now()), 0)))
		}
		pause := min(period/10, time.Second)
		if submitted == nil {
			pause = max(pause, min(v.Head.Time.Add(period+period/50).Sub(d.Host.Now()), period, 30*time.Second))
		}
		if !latest.Sleep(ctx, pause) {
			return nil, pendingError{ctx.Err(), told || v.Record.Queued}
		}
		next, err := d.InspectQuietly(ctx, v.ID)
		switch {
		case err == nil:
			if next.Head.Size > v.Head.Size {
				sealBy = time.Now().Add(sealWait)
			}
			v, online = next, time.Now()
		case p2p.Curable(err) && time.Since(online) > d.Patience:
			return nil, pendingError{transfer.ErrOffline, told || v.Record.Queued}
		case p2p.Curable(err): // time without a link is not the time nodes' fault
			submitBy, sealBy = time.Now().Add(submitWait), time.Now().Add(sealWait)
		}
		switch {
		case isAdmitted(v, update):
			return v, nil
		case v.Version() >= terms.Version.Number:
			return nil, Conflictf("its update reached the ledger first; get the volume, then run the command again")
		case v.Head.Size > terms.AdmitBy:
			return nil, fmt.Errorf("%w by slot %d; run the command again", errRefused, terms.AdmitBy)
		case errors.Is(submitted, p2p.Invalid), errors.Is(submitted, p2p.Denied), errors.Is(submitted, p2p.Full):
			_ = d.Memory.Update(v.ID.Alias, func(r *memory.Record) { r.Pending, r.Queued = nil, false }) // if it stays, it is refused again
			return nil, fmt.Errorf("%w: %w", errRefused, submitted)
		case submitted != nil && !told && !errors.Is(submitted, p2p.Conflict) && !errors.Is(submitted, p2p.Busy) && time.Now().After(submitBy):
			return nil, pendingError{fmt.Errorf("no time node took the update (%w)", submitted), v.Record.Queued}
		case time.Now().After(sealBy):
			return nil, pendingError{fmt.Errorf("no slot has been sealed since %s", units.Date(v.Head.Time)), told || v.Record.Queued}
		}
	}
}

// submit sends an update to every time node, so that a change of leader does
// not lose it. It returns when the leader has queued it.
func (d *Dealer) submit(ctx context.Context, members []ledger.Identity, update ledger.Update) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan error, len(members))
	for _, member := range members {
		go func() {
			position, err := p2p.Call(ctx, d.Host, member, p2p.MethodSubmit, update)
			if err == nil && !position.Leader {
				err = errNoLeader
			}
			results <- err
		}()
	}
	failure := errNoLeader
	for range members {
		err := <-results
		if err == nil {
			defer time.AfterFunc(250*time.Millisecond, cancel).Stop()
			failure = nil
		} else if failure != nil && !errors.Is(err, errNoLeader) && !errors.As(failure, new(*p2p.Refusal)) {
			failure = err
		}
	}
	return failure
}

var errNoLeader = errors.New("the time nodes have no leader")

// isAdmitted reports whether the newest version is this update, or an owner's with only keepers' after it.
func isAdmitted(v *lookup.Volume, update ledger.Update) bool {
	if update[0].Terms.Kept() {
		revision := update[0].CID()
		return slices.ContainsFunc(slices.Concat(v.Deals, v.Ended), func(d *ledger.Deal) bool { return d.CID == revision })
	}
	return v.Newest != nil && bytes.Equal(v.Newest.Terms.Manifest, update[0].Terms.Manifest)
}
