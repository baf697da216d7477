package upkeep

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// A repairing is one repair under way.
type repairing struct {
	*Service
	plan     Plan
	transfer *transfer.Transfer
	volume   *lookup.Volume
	keys     *keyring.Keys
	fetcher  *transfer.Fetcher
	store    *stripe.Store // nil if the newest version of a locked volume cannot be read
	chunks   *stripe.Set
	term     uint64 // the slots from now, in a revival
	samples  []*stripe.Stripe
	holders  []ledger.Identity // as they will be
	missing  transfer.Holdings
	resent   uint64 // how many of those are on their way
	shares   transfer.Holdings
	lists    transfer.Listings
	alone    []ledger.Identity // failed, and not replaced
	excused  error             // why one of those took no chunks
	result   Result

	// Each node is to hold what the newest table has listed for it, and what a lock has retained besides.
	listed, retained transfer.Holdings
	versions         []*lookup.LockedVersion // nil until they are needed
	unmended         error                   // what stays wrong with a locked volume
}

func (s *Service) newRepairing(ctx context.Context, t *transfer.Transfer, v *lookup.Volume, plan Plan) (*repairing, error) {
	keys, err := s.dealer.KeysOf(ctx, t, v)
	if err != nil {
		return nil, err
	}
	r := &repairing{
		Service: s, transfer: t, volume: v, plan: plan, keys: keys, fetcher: t.FetcherOf(v),
		holders: slices.Clone(v.Root.Holders), missing: transfer.Holdings{},
	}
	err = r.openNewest(ctx)
	// A thief's version must not keep those before it from being repaired.
	if v.KeepsVersions() && isTablesFault(err) {
		r.store, r.chunks, r.samples = nil, &stripe.Set{}, nil
		r.unmended = fmt.Errorf("only the earlier versions that the lock keeps were repaired: %w", err)
	} else if err != nil {
		return nil, err
	}
	r.findShares()
	return r, nil
}

func (r *repairing) openNewest(ctx context.Context) (err error) {
	r.store, err = reading.OpenStore(ctx, r.volume, r.fetcher)
	if err != nil {
		return err
	}
	r.chunks = r.store.Chunks()
	r.samples, err = samples(ctx, r.store)
	return err
}

// end returns the last slot that every deal is to have.
func (r *repairing) end(v *lookup.Volume) uint64 {
	if r.term > 0 {
		return r.dealer.TermEnd(v, r.term)
	}
	_, last := v.Ends()
	return last
}

// slotsLeft returns the term that a node must accept for a new deal.
func (r *repairing) slotsLeft() uint64 {
	end := r.end(r.volume)
	return end - min(end, r.volume.Head.Size+1)
}

// resendFrom is the mendStep that sends the chunks.
func (r *repairing) resendFrom(
	ctx context.Context, store *stripe.Store, holders []ledger.Identity, lacking transfer.Holdings,
) (transfer.Holdings, *stripe.Damage, error) {
	target := transfer.Target{Code: store.Code(), Keys: r.keys, Holders: holders, Down: r.alone}
	// A node that will not take its chunks back must not keep another's share from moving.
	if len(r.result.Moves) > 0 {
		target.Optional = r.volume.Root.Holders
	}
	u := r.transfer.NewUploader(ctx, target)
	mending := stripe.Mending{Lacking: lacking.ByColumn(holders, store.Chunks())}
	total, sent := r.missing.Count(), transfer.Collector{}
	mending.Resend = func(s *stripe.Stripe, columns []int, pieces [][]byte) error {
		for _, column := range columns {
			sent.Add(holders[column], s.Label(column))
		}
		r.resent += uint64(len(columns))
		r.dealer.Progress(min(r.resent, total)*por.ChunkSize, total*por.ChunkSize)
		return u.Resend(s, columns, pieces)
	}
	damage, err := store.Mend(u.Context(), mending)
	err = u.Finish(err)
	r.alone, r.excused = u.Down(), cmp.Or(r.excused, u.Excused())
	for _, node := range r.alone {
		delete(r.lists, node)
	}
	if err != nil {
		return nil, damage, err
	}
	done := sent.Holdings()
	r.result.Rebuilt += done.Count()
	r.result.Uploaded += u.Uploaded()
	return done, damage, nil
}

func (r *repairing) resend(ctx context.Context) (*stripe.Damage, error) {
	_, damage, err := r.resendFrom(ctx, r.store, r.holders, r.missing)
	return damage, err
}

func (r *repairing) rebuild(ctx context.Context) error {
	if r.volume.KeepsVersions() {
		return r.rebuildLocked(ctx)
	}
	damage, err := r.resend(ctx)
	if err != nil {
		return err
	}
	return explainDamage(damage)
}

// explainDamage returns nil if there is none.
func explainDamage(damage *stripe.Damage) error {
	if stripe.IsFinal(damage.Err) {
		return fmt.Errorf("%w; a put from the source, with --reread, mends it, `stornad check` names the lost files, and `stornad get --keep-going` restores the rest", damage.Err)
	}
	if damage.Err != nil {
		return fmt.Errorf("%w; if those nodes are gone for good, `put --rewrite --force` stores all that is left anew", damage.Err)
	}
	return nil
}

// relist lists the deals as they will be, and restores their lost segments.
func (r *repairing) relist(ctx context.Context) error {
	r.shares = r.wanted()
	wanted := maps.Clone(r.shares)
	for _, node := range r.alone {
		delete(wanted, node)
	}
	lists, sent, err := r.transfer.List(ctx, r.keys, slices.Concat(r.volume.Deals, r.volume.Ended), wanted, wanted)
	r.lists, r.result.Rebuilt, r.result.Uploaded = lists, sent.Segments, sent.Bytes
	return err
}

// publish opens the new deals and closes the replaced ones, and evens out the terms.
func (r *repairing) publish(ctx context.Context) (*lookup.Volume, error) {
	_, end := r.volume.Ends()
	behind := slices.DeleteFunc(slices.Clone(r.volume.Root.Behind), func(node ledger.Identity) bool { return !slices.Contains(r.alone, node) })
	needed := len(behind) < len(r.volume.Root.Behind)
	for node, list := range r.lists {
		deal := r.volume.Deal(node)
		needed = needed || deal == nil || deal.Terms.End < end || !list.Equal(transfer.ListingOf(deal))
	}
	if !needed || len(r.lists) == 0 {
		return r.volume, nil
	}
	v, err := r.dealer.Unchanged(ctx, r.transfer, r.volume)
	if err != nil {
		return nil, err
	}
	next := *v.Root
	next.Holders, next.Behind = r.holders, behind
	d := dealing.Draft{
		Salt: v.Salt, Root: &next, Keys: r.keys, Lists: r.lists, Alone: r.alone,
		End: r.end(v), Base: v.Record.Base, SameChunks: true, Shares: r.shares,
	}
	v, _, err = r.dealer.Commit(ctx, r.transfer, v, d, true)
	return v, err
}
