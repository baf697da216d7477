package client

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// sampledChunks is how many each node reads for an update that builds nothing new on the rest: 16 MiB.
const sampledChunks = 128

// survey has the nodes read the chunks that the update may build on, and returns those that are damaged or were never received.
// A put that changes nothing and a forget make do with a sample and what the nodes report, unless that or the ledger shows trouble.
func (u *update) survey(ctx context.Context) (transfer.Holdings, error) {
	v := u.old
	wanted := transfer.HoldingsOf(u.root.Holders, u.journal.Chunks(u.next.Store.Code()))
	quiet := u.reuses && len(v.Missing)+len(v.Lapsed())+len(v.Root.Behind) == 0 && !slices.ContainsFunc(slices.Collect(maps.Values(wanted)), func(l ledger.Labels) bool { return len(l) > 0 })
	spotCheck := u.options.SpotCheck && u.edits && u.reuses &&
		!slices.ContainsFunc(slices.Concat(v.Lapsed(), v.Root.Behind), func(node ledger.Identity) bool { return !slices.Contains(u.down, node) })
	if u.atRest = u.atRest && u.reuses && !u.next.Newest().Damaged; quiet && (u.atRest || u.onlyForgets) || spotCheck {
		sample, more := u.transfer.Damage(ctx, u.keys, u.answering())
		for node, labels := range u.held {
			sample[node] = labels.Intersect(sample[node]).Union(randomPart(labels))
		}
		if lacking, err := u.lacking(ctx, sample); err != nil {
			return nil, err
		} else if len(lacking) == 0 && !more {
			if spotCheck {
				u.next.Log.Reused = func(ctx context.Context, p stripe.Place) error { return u.next.Store.AddChunks(ctx, p, &u.unchecked) }
			}
			return u.lacking(ctx, wanted)
		}
	}
	if u.reuses && u.next.Store.Bytes() > 1<<30 {
		u.notify("the storage nodes are checking the %s that they hold", units.Size(u.next.Store.Bytes()))
	}
	for node, labels := range u.held {
		wanted[node] = wanted[node].Union(labels)
	}
	lacking, err := u.lacking(ctx, wanted)
	for _, node := range root.NodesOf(u.root.Holders) {
		switch lost := u.held[node].Count() - u.held[node].Minus(lacking[node]).Count(); {
		case lost == 0:
		case slices.Contains(v.Root.Behind, node):
			u.notify("storage node %s is back, and gets the %s that it missed", node.Short(), units.Count(lost, "chunk"))
		default:
			u.notify("storage node %s has lost %s; what is still needed is sent again", node.Short(), units.Count(lost, "chunk"))
		}
	}
	return lacking, err
}

// checkReused has the nodes read the old chunks that a spot check passed over, and that new files turned out to lie in.
func (u *update) checkReused(ctx context.Context) error {
	if u.unchecked.Count() == 0 {
		return nil
	}
	wanted := transfer.HoldingsOf(u.root.Holders, &u.unchecked)
	for node := range wanted {
		wanted[node] = wanted[node].Intersect(u.held[node])
	}
	lacking, err := u.lacking(ctx, wanted)
	if err == nil && len(lacking) > 0 {
		return ErrDamaged
	}
	return err
}

func randomPart(labels ledger.Labels) (picked ledger.Labels) {
	skipped := rand.Uint64N((labels.Count() + sampledChunks - 1) / sampledChunks)
	for picked = range labels.Split(sampledChunks) {
		if skipped == 0 {
			break
		}
		skipped--
	}
	return picked
}

func (u *update) answering() []ledger.Identity {
	return slices.DeleteFunc(root.NodesOf(u.root.Holders), func(node ledger.Identity) bool { return slices.Contains(u.down, node) })
}

// lacking lists only the nodes that lack any.
func (u *update) lacking(ctx context.Context, wanted transfer.Holdings) (transfer.Holdings, error) {
	nodes := u.answering()
	lacking, errs := u.transfer.Survey(ctx, u.keys, nodes, wanted)
	return lacking, u.goOnWithout(nodes, errs)
}

// mend rebuilds what the nodes lack, and takes up what an earlier attempt sent.
func (u *update) mend(ctx context.Context, lacking transfer.Holdings, uploader *transfer.Uploader) error {
	if err := u.mendStored(ctx, lacking, uploader); err != nil {
		return err
	}
	resumed, err := u.journal.Resume(ctx, u.next.Store, u.next.Log, func(s *stripe.Stripe) bool {
		spare := u.root.Spare(u.down...)
		for column, node := range u.root.Holders {
			if lacking[node].Contains(s.Label(column)) {
				spare--
			}
		}
		return spare >= 0
	})
	u.untidy = u.untidy || resumed
	u.lacks = lacking
	return err
}

// mendStored rebuilds the chunks of the version in force. What is lost for good, the source must supply.
func (u *update) mendStored(ctx context.Context, lacking transfer.Holdings, uploader *transfer.Uploader) error {
	store := u.next.Store
	damage, err := store.Mend(ctx, stripe.Mending{Lacking: lacking.ByColumn(u.root.Holders, store.Chunks()), Resend: uploader.Resend})
	switch {
	case err != nil || damage.Err == nil:
		return err
	case damage.Unsure != nil:
		return fmt.Errorf("%w; nothing was stored, so run it again when the nodes are back", damage.Unsure)
	case !u.hasSource:
		u.suspect(u.old, damage.Err)
		return fmt.Errorf("%w; a put from the source, with --reread, mends it", damage.Err)
	}
	u.lost, u.atRest = true, false
	return store.Abandon(ctx, damage)
}
