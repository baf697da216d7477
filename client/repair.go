package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// testReads is how many random chunks are fetched from each node.
const testReads = 8

// RepairOptions adjusts a repair.
type RepairOptions struct {
	// Replace moves these nodes' shares elsewhere, even if they seem healthy.
	Replace []ledger.Identity
	// Spare leaves these nodes' deals alone if they do not answer.
	Spare []ledger.Identity
}

// RepairResult says what a repair found and did.
type RepairResult struct {
	Volume string `json:"volume"`
	// Rebuilt counts the chunks sent, and Uploaded their bytes.
	Rebuilt  uint64 `json:"rebuilt_chunks"`
	Uploaded uint64 `json:"uploaded_bytes"`
	Moves    []Move `json:"moves"`
}

// A Move is one node's share going to another.
type Move struct {
	From   ledger.Identity `json:"from"`
	To     ledger.Identity `json:"to"`
	Reason string          `json:"reason"`
}

// Repair has every node check its chunks, rebuilds those that are damaged or that
// it missed from the rest, and moves the share of a node that is gone, leaving or lying to another. It
// streams, and needs no source files. Rebuilt chunks equal the lost ones, so
// the manifest stays as it is. Under a lock it covers every version that the lock keeps.
//
// If no node is free to take a share, the rest is repaired all the same, and
// both the result and an error are returned.
func (c *Client) Repair(ctx context.Context, name string, options RepairOptions) (*RepairResult, error) {
	return c.repairNamed(ctx, name, options, nil)
}

// repairNamed has the nodes check only the suspects, unless that is nil.
func (c *Client) repairNamed(ctx context.Context, name string, options RepairOptions, suspects transfer.Holdings) (*RepairResult, error) {
	v, release, err := c.dealer.ChangeStored(ctx, name)
	if err != nil {
		return nil, err
	}
	defer release()
	for _, node := range options.Replace {
		if !slices.Contains(v.Root.Holders, node) {
			return nil, fault.Inputf("storage node %s holds no part of %q", node, name)
		}
	}
	return c.repairVolume(ctx, v, repairPlan{RepairOptions: options, suspects: suspects})
}

// A repairPlan is what a caller inside the package can ask for besides.
type repairPlan struct {
	RepairOptions
	suspects transfer.Holdings // nil to check every chunk
	avoid    []ledger.Identity // the last choice for a share
}

func (c *Client) repairVolume(ctx context.Context, v *volume, plan repairPlan) (result *RepairResult, err error) {
	t := c.dealer.Transfer(v)
	if c.owner != nil {
		t.Reclaim = c.newReclaim(v)
	}
	defer t.KeepHolds(ctx)()
	for _, node := range plan.Spare {
		t.Abandon(node)
	}
	err = c.dealer.Outlast(ctx, v, func(v *volume) (err error) {
		for tries := 1; ; tries++ {
			result, err = c.repair(ctx, t, v, plan)
			c.suspectContents(v, err)
			if !errors.Is(err, transfer.ErrUndone) || tries == transfer.MaxUndone {
				return err
			}
		}
	})
	return result, err
}

func (c *Client) newRepairing(ctx context.Context, t *transfer.Transfer, v *volume) (_ *repairing, err error) {
	r := &repairing{client: c, transfer: t, volume: v, fetcher: c.dealer.Fetcher(t, v), holders: slices.Clone(v.Root.Holders), missing: transfer.Holdings{}}
	r.result = RepairResult{Volume: v.Root.Name, Moves: []Move{}}
	if r.keys, err = c.dealer.KeysOf(ctx, t, v); err != nil {
		return nil, err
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
	r.store, err = history.OpenStore(ctx, r.client.versionOf(r.volume, r.fetcher, ""))
	if err != nil {
		return err
	}
	r.chunks = r.store.Chunks()
	r.samples, err = samples(ctx, r.store)
	return err
}

func (c *Client) repair(ctx context.Context, t *transfer.Transfer, v *volume, plan repairPlan) (*RepairResult, error) {
	r, err := c.newRepairing(ctx, t, v)
	if err != nil {
		return nil, err
	}
	r.suspects = plan.suspects
	lost, err := r.diagnose(ctx, plan.RepairOptions)
	if err != nil {
		return nil, err
	}
	stranded := r.rehome(ctx, lost, plan)
	// Segments go first: a full node takes only chunks that it can tell it has signed for.
	if err := r.relist(ctx); err != nil {
		return nil, err
	}
	if err := cmp.Or(ctx.Err(), r.rebuild(ctx)); err != nil {
		return nil, err
	}
	if _, err := r.publish(ctx); err != nil {
		return nil, err
	}
	return &r.result, cmp.Or(stranded, r.excused, r.unmended)
}

// A repairing is one repair under way.
type repairing struct {
	client   *Client
	transfer *transfer.Transfer
	volume   *volume
	keys     *keyring.Keys
	fetcher  *transfer.Fetcher
	store    *stripe.Store // nil if the newest version of a locked volume cannot be read
	chunks   *stripe.Set
	term     uint64 // the slots from now, in a revival
	samples  []*stripe.Stripe
	suspects transfer.Holdings // nil to check every chunk
	holders  []ledger.Identity // as they will be
	missing  transfer.Holdings
	resent   uint64 // how many of those are on their way
	shares   transfer.Holdings
	lists    transfer.Listings
	alone    []ledger.Identity // failed, and not replaced
	excused  error             // why one of those took no chunks
	result   RepairResult

	// Each node is to hold what the newest table has listed for it, and what a lock has retained besides.
	listed, retained transfer.Holdings
	versions         []*dealing.LockedVersion // nil until they are needed
	unmended         error                    // what stays wrong with a locked volume
}

// end returns the last slot that every deal is to have.
func (r *repairing) end(v *volume) uint64 {
	if r.term > 0 && r.client.dealer.Keeper != nil {
		return min(r.client.termEnd(v, r.term), r.client.dealer.Mandate(v).Until)
	} else if r.term > 0 {
		return r.client.termEnd(v, r.term)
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
		r.client.progress(min(r.resent, total)*por.ChunkSize, total*por.ChunkSize)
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
func (r *repairing) publish(ctx context.Context) (*volume, error) {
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
	v, err := r.client.dealer.Unchanged(ctx, r.transfer, r.volume)
	if err != nil {
		return nil, err
	}
	next := *v.Root
	next.Holders, next.Behind = r.holders, behind
	d := dealing.Draft{Salt: v.Salt, Root: &next, Keys: r.keys, Lists: r.lists, Alone: r.alone, End: r.end(v), Base: v.Record.Base, SameChunks: true, Shares: r.shares}
	v, _, err = r.client.dealer.Commit(ctx, r.transfer, v, d, true)
	return v, err
}
