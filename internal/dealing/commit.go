package dealing

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/proofs/tree"
)

// Commit has a draft signed and admitted. The ledger takes all of a version's
// revisions or none, so whoever is killed meanwhile, one whole version remains.
func (d *Dealer) Commit(ctx context.Context, t *transfer.Transfer, v *lookup.Volume, next Draft, wait bool) (*lookup.Volume, ledger.Update, error) {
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
	err = d.Memory.Update(v.ID.Alias, func(r *memory.Record) {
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
func (d *Dealer) agree(ctx context.Context, t *transfer.Transfer, v *lookup.Volume, next Draft) (ledger.Update, error) {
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
func (d *Dealer) anchor(ctx context.Context, t *transfer.Transfer, v *lookup.Volume) (anchor tree.Hash, err error) {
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
func (d *Dealer) sign(ctx context.Context, t *transfer.Transfer, v *lookup.Volume, next *Draft, update ledger.Update) []error {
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
		r.ProviderSignature, err = transfer.Call(ctx, t, r.Terms.Provider, p2p.MethodSign, request)
		if errors.Is(err, p2p.Conflict) {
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
