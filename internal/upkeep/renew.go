package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

var errLapsed = errors.New("the rest had run out already, or their nodes would not sign")

// Extend claims one of the owner's volumes, and adds slots to its term. One that has expired is revived for that many.
// If only some deals could be extended, it returns both the volume and an error. revived says which of the two it did.
func (s *Service) Extend(ctx context.Context, name string, slots uint64) (v *lookup.Volume, revived bool, err error) {
	v, release, err := s.dealer.Change(ctx, name)
	if err != nil {
		return nil, false, err
	}
	defer release()
	if s.dealer.HasExpired(v) {
		v, err = s.ReviveAll(ctx, v, slots)
		return v, true, err
	}
	if !v.Live() {
		return nil, false, s.dealer.Unknown(v, name)
	}
	_, last := v.Ends()
	v, err = s.Renew(ctx, v, last+slots)
	return v, false, err
}

// ReviveAll is Revive, but returns an error too if a node had to be left out.
func (s *Service) ReviveAll(ctx context.Context, v *lookup.Volume, slots uint64) (*lookup.Volume, error) {
	v, err := s.Revive(ctx, v, slots)
	if err != nil {
		return nil, err
	}
	if lapsed, nodes := len(v.Lapsed()), v.Root.Quorum().Nodes; lapsed > 0 {
		err = fmt.Errorf("only %d of %d deals were revived; `stornad repair` brings the rest into line", nodes-lapsed, nodes)
	}
	return v, err
}

// Renew lengthens every deal whose node answers to the slot end, and waits for the ledger to admit that.
// If that leaves a deal out, it returns both the volume and an error.
func (s *Service) Renew(ctx context.Context, v *lookup.Volume, end uint64) (*lookup.Volume, error) {
	var renewal Redraft
	var signed ledger.Update
	err := s.dealer.RetryOnConflict(ctx, v, func(old *lookup.Volume) (err error) {
		t := s.dealer.Transfer(old)
		renewal, err = s.Redraft(ctx, t, old)
		if err != nil {
			return err
		}
		renewal.End = end
		v, signed, err = s.dealer.Commit(ctx, t, old, renewal.Draft, true)
		return err
	})
	if err != nil {
		return nil, err
	}
	quorum := v.Root.Quorum()
	switch {
	case v.Live() && v.HasTooFewDeals():
		return v, fmt.Errorf("%w: %q needs %s and has %d left, so the longer term does not save it; "+
			"`stornad repair` can once the other nodes are back with their chunks, or else put it again from its source",
			stripe.ErrLost, v.Root.Name, units.Count(quorum.Needed, "deal"), quorum.Nodes-len(v.Lapsed()))
	case len(signed) < quorum.Nodes:
		return v, fmt.Errorf("only %d of %d deals were extended (%w); `stornad repair` brings the rest into line",
			len(signed), quorum.Nodes, cmp.Or(renewal.failure, errLapsed))
	}
	return v, renewal.failure
}

// QueueRenewal is Renew for a caller with many volumes. It lengthens only the deals of nodes that the caller has just
// reached, and waits neither for those nor for the ledger.
func (s *Service) QueueRenewal(ctx context.Context, v *lookup.Volume, end uint64, nodes []ledger.Identity) error {
	t := s.dealer.Transfer(v)
	keys, err := s.dealer.KeysOf(ctx, t, v)
	if err != nil {
		return err
	}
	for _, deal := range v.Deals {
		t.Abandon(deal.Terms.Provider)
	}
	draft := sameChunks(v, keys, nodes)
	draft.End = end
	_, _, err = s.dealer.Commit(ctx, t, v, draft, false)
	return err
}

// sameChunks returns a version that revises the deals of these nodes, leaves the rest alone, and changes nothing yet.
func sameChunks(v *lookup.Volume, keys *keyring.Keys, nodes []ledger.Identity) dealing.Draft {
	draft := dealing.Draft{Salt: v.Salt, Root: v.Root, Keys: keys, Lists: transfer.Listings{}, Base: v.Record.Base, SameChunks: true}
	for _, deal := range v.Deals {
		if node := deal.Terms.Provider; slices.Contains(nodes, node) {
			draft.Lists[node] = transfer.ListingOf(deal)
		} else {
			draft.Alone = append(draft.Alone, node)
		}
	}
	return draft
}

// A Redraft is a version that revises each deal whose node answers.
type Redraft struct {
	dealing.Draft
	failure error // why a deal is left alone
}

// Redraft returns one that changes nothing yet. It fails if no node answers.
func (s *Service) Redraft(ctx context.Context, t *transfer.Transfer, v *lookup.Volume) (Redraft, error) {
	keys, err := s.dealer.KeysOf(ctx, t, v)
	if err != nil {
		return Redraft{}, err
	}
	errs := parallel.Try(len(v.Deals), len(v.Deals), func(i int) error {
		node := v.Deals[i].Terms.Provider
		// An audit tells the deals that are behind by their having been revised longest ago.
		if slices.Contains(v.Root.Behind, node) {
			return fmt.Errorf("storage node %s missed a put", node.Short())
		}
		return t.Prepare(ctx, node, keys)
	})
	var ready []ledger.Identity
	for i, deal := range v.Deals {
		if errs[i] == nil {
			ready = append(ready, deal.Terms.Provider)
		}
	}
	if len(ready) == 0 {
		return Redraft{}, parallel.First(errs)
	}
	return Redraft{Draft: sameChunks(v, keys, ready), failure: parallel.First(errs)}, nil
}

// KeepTerm renews a volume for that many slots whenever half of what was left of its term has gone by, until stop is
// called. It is for an upload, which can take days and holds up the home's other commands on the volume.
func (s *Service) KeepTerm(ctx context.Context, v *lookup.Volume, slots uint64) (stop func()) {
	waiting, cancel := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for v.Live() && latest.Sleep(waiting, max(s.HalfOfTermLeft(v), s.dealer.Genesis.Period())) {
			now, err := s.dealer.Lookup(waiting, v.ID)
			if err == nil && now.Live() && now.Version() == v.Version() && len(now.Record.Pending) == 0 {
				// A renewal that has begun is seen through, since it may be signed already.
				_, err = s.Renew(ctx, now, now.TermEnd(slots))
				if err != nil && ctx.Err() == nil {
					s.dealer.Notify("renewing the term while the upload goes on: %v", err)
				}
				now, err = s.dealer.Lookup(waiting, v.ID)
			}
			if err == nil {
				v = now
			}
		}
	})
	return func() {
		cancel()
		renewing.Wait()
	}
}

// HalfOfTermLeft returns how long work on a volume can go on before its renewal should have a turn.
func (s *Service) HalfOfTermLeft(v *lookup.Volume) time.Duration {
	_, last := v.Ends()
	return v.Head.Estimate(last).Sub(s.dealer.Now()) / 2
}
