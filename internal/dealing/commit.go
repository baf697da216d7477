package dealing

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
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

// Commit has a draft signed and admitted. The ledger takes all of a version's
// revisions or none, so whoever is killed meanwhile, one whole version remains.
func (d *Dealer) Commit(ctx context.Context, t *transfer.Transfer, v *Volume, next Draft, wait bool) (*Volume, ledger.Update, error) {
	var err error
	if next.causes, err = d.causesFor(ctx, t, v, next); err != nil {
		return nil, nil, err
	}
	if next.anchor, err = d.anchor(ctx, t, v); err != nil {
		return nil, nil, err
	}
	update, err := d.agree(ctx, t, v, next)
	if err != nil {
		return nil, nil, err
	}
	err = d.Memory.Update(v.ID.Alias, func(r *Record) {
		r.Name, r.Pending, r.PendingBase, r.Queued = next.Root.Name, update, next.Base, false
	})
	if err != nil {
		return nil, nil, err
	}
	v, err = d.admit(ctx, v, update, wait)
	return v, update, err
}

const maxPasses = 3

// agree returns the draft with every signature. One node that will not renew must not let the whole volume expire.
func (d *Dealer) agree(ctx context.Context, t *transfer.Transfer, v *Volume, next Draft) (ledger.Update, error) {
	next.Lists, next.Alone = maps.Clone(next.Lists), slices.Clone(next.Alone)
	for passes := 1; ; passes++ {
		update, err := d.revise(v, next)
		if err != nil {
			return nil, err
		}
		errs := d.sign(ctx, t, v, &next, update)
		if parallel.First(errs) == nil {
			return update, nil
		}
		for i, err := range errs {
			node := update[i].Terms.Provider
			if err == nil {
				continue
			} else if !next.mayLeaveAlone(v.Deal(node)) || len(next.Lists) == 1 || passes == maxPasses || ctx.Err() != nil {
				return nil, err
			}
			delete(next.Lists, node)
			next.Alone = append(next.Alone, node)
		}
		d.Notify("a deal is left as it is: %v", parallel.First(errs))
	}
}

var errOvertaken = Conflictf("it changed while this update was being made; run the command again")

// anchor returns the volume's history for the owner to sign, or zero on a ledger of format 1.
func (d *Dealer) anchor(ctx context.Context, t *transfer.Transfer, v *Volume) (anchor tree.Hash, err error) {
	if !v.Head.Tallied() {
		return anchor, nil
	}
	var version uint64
	err = t.Persist(ctx, transfer.TheLedger, func() error {
		reader, err := d.Read(ctx)
		if err == nil {
			version, anchor, err = reader.Anchor(ctx, v.ID, v.Record.Pins...)
		}
		return err
	})
	if err == nil && version != v.Version() {
		err = errOvertaken
	}
	return anchor, err
}

// sign gathers the storage nodes' signatures, and returns each revision's error.
func (d *Dealer) sign(ctx context.Context, t *transfer.Transfer, v *Volume, next *Draft, update ledger.Update) []error {
	var whole ledger.Update
	if _, guarded := d.Grace(v); guarded {
		whole = slices.Clone(update)
	}
	return parallel.Try(len(update), len(update), func(i int) (err error) {
		r := &update[i]
		if r.Terms.Closes() {
			return nil
		}
		ctx := ctx
		// Such a node has nothing to check, so it gets no longer than one that is down.
		if next.mayLeaveAlone(v.Deal(r.Terms.Provider)) {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, d.Patience+time.Minute)
			defer cancel()
		}
		request := p2p.SignRequest{Grant: d.grant(), Terms: r.Terms, OwnerSignature: r.OwnerSignature, Size: v.Head.Size, Update: whole}
		if r.ProviderSignature, err = transfer.Call(ctx, t, r.Terms.Provider, p2p.MethodSign, request); errors.Is(err, p2p.Conflict) {
			return errOvertaken
		}
		if err == nil && r.CheckSignatures(t.Genesis.ID()) != nil {
			err = errors.New("its signature is invalid")
		}
		return transfer.NodeError(r.Terms.Provider, err)
	})
}

// Conflictf returns an ErrConflict that says what to do.
func Conflictf(format string, args ...any) error {
	return fault.Inputf("%w: %s", ErrConflict, fmt.Sprintf(format, args...))
}

// admit hands an update to the time nodes and, if asked, waits for the slot that admits it.
func (d *Dealer) admit(ctx context.Context, v *Volume, update ledger.Update, wait bool) (*Volume, error) {
	terms, period := &update[0].Terms, d.Genesis.Period()
	// An election takes seconds. A slot may be as late as the work is slow.
	submitWait, sealWait := 10*time.Second, max(3*period, 15*time.Second)
	submitBy, sealBy, online := time.Now().Add(submitWait), time.Now().Add(sealWait), time.Now()
	for told := false; ; {
		submitted := d.submit(ctx, v.Head.Members, update)
		if submitted == nil && !told {
			_ = d.Memory.Update(v.ID.Alias, func(r *Record) { r.Queued = len(r.Pending) > 0 }) // only a hint to wait
			if told = true; !wait {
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
		next, err := d.lookup(ctx, v.ID, func(string) {}) // the error below says so
		switch {
		case err == nil:
			if next.Head.Size > v.Head.Size {
				sealBy = time.Now().Add(sealWait)
			}
			v, online = next, time.Now()
		case transfer.Curable(err) && time.Since(online) > d.Patience:
			return nil, pendingError{transfer.ErrOffline, told || v.Record.Queued}
		case transfer.Curable(err): // time without a link is not the time nodes' fault
			submitBy, sealBy = time.Now().Add(submitWait), time.Now().Add(sealWait)
		}
		switch {
		case v.admitted(update):
			return v, nil
		case v.Version() >= terms.Version.Number:
			return nil, Conflictf("its update reached the ledger first; get the volume, then run the command again")
		case v.Head.Size > terms.AdmitBy:
			return nil, fmt.Errorf("%w by slot %d; run the command again", errRefused, terms.AdmitBy)
		case errors.Is(submitted, p2p.Invalid), errors.Is(submitted, p2p.Denied), errors.Is(submitted, p2p.Full):
			_ = d.Memory.Update(v.ID.Alias, func(r *Record) { r.Pending, r.Queued = nil, false }) // if it stays, it is refused again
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
