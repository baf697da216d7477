package update

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// ErrDamaged reports an edit with a spot check that would build on damaged chunks.
var ErrDamaged = errors.New("a storage node has lost chunks that the edit needs; one without a spot check rebuilds them")

// sampledChunks is how many each node reads for an update that builds nothing new on the rest: 16 MiB.
const sampledChunks = 128

// survey has the nodes read the chunks that the update may build on, and returns those that are damaged or were never received.
// A put that changes nothing and a forget make do with a sample and what the nodes report, unless that or the ledger shows trouble.
func (up *upload) survey(ctx context.Context, atRest bool) (transfer.Holdings, error) {
	v := up.old
	sentBefore := transfer.HoldingsOf(up.root.Holders, up.journal.Chunks(up.next.Store.Code()))
	isQuiet := up.reuses && len(v.Missing)+len(v.Lapsed())+len(v.Root.Behind) == 0 && sentBefore.Count() == 0
	addsNothing := atRest || up.kind == forgetKind
	spotChecks := up.allowsSpotCheck()
	if isQuiet && addsNothing || spotChecks {
		clean, err := up.sampleIsClean(ctx)
		if err != nil {
			return nil, err
		}
		if clean && spotChecks {
			up.next.Log.Reused = func(ctx context.Context, p stripe.Place) error { return up.next.Store.AddChunks(ctx, p, &up.unchecked) }
		}
		if clean {
			return up.askLacking(ctx, sentBefore)
		}
	}
	return up.surveyAll(ctx, sentBefore)
}

// allowsSpotCheck is false while a node that answers has to be caught up.
func (up *upload) allowsSpotCheck() bool {
	if !up.options.SpotCheck || up.kind != editKind || !up.reuses {
		return false
	}
	stragglers := slices.Concat(up.old.Lapsed(), up.old.Root.Behind)
	return !slices.ContainsFunc(stragglers, func(node ledger.Identity) bool { return !slices.Contains(up.down, node) })
}

// sampleIsClean has each node read what its scrub has reported, and a random part of the rest.
func (up *upload) sampleIsClean(ctx context.Context) (bool, error) {
	sample, reportsMore := up.transfer.Damage(ctx, up.keys, up.answering())
	for node, labels := range up.held {
		sample[node] = labels.Intersect(sample[node]).Union(randomPart(labels))
	}
	lacking, err := up.askLacking(ctx, sample)
	return len(lacking) == 0 && !reportsMore, err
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

// surveyAll has the nodes read all that they hold of the volume, and these chunks besides.
func (up *upload) surveyAll(ctx context.Context, wanted transfer.Holdings) (transfer.Holdings, error) {
	if up.reuses && up.next.Store.Bytes() > 1<<30 {
		up.dealer.Notify("the storage nodes are checking the %s that they hold", units.Size(up.next.Store.Bytes()))
	}
	for node, labels := range up.held {
		wanted[node] = wanted[node].Union(labels)
	}
	lacking, err := up.askLacking(ctx, wanted)
	for _, node := range root.NodesOf(up.root.Holders) {
		lost := up.held[node].Intersect(lacking[node]).Count()
		switch {
		case lost == 0:
		case slices.Contains(up.old.Root.Behind, node):
			up.dealer.Notify("storage node %s is back, and gets the %s that it missed", node.Short(), units.Count(lost, "chunk"))
		default:
			up.dealer.Notify("storage node %s has lost %s; what is still needed is sent again", node.Short(), units.Count(lost, "chunk"))
		}
	}
	return lacking, err
}

// askLacking has the nodes read these chunks. It lists only the nodes that lack any.
func (up *upload) askLacking(ctx context.Context, wanted transfer.Holdings) (transfer.Holdings, error) {
	nodes := up.answering()
	lacking, errs := up.transfer.Survey(ctx, up.keys, nodes, wanted)
	return lacking, up.goOnWithout(nodes, errs)
}

// checkReused has the nodes read the old chunks that a spot check passed over, and that new files turned out to lie in.
func (up *upload) checkReused() error {
	if up.unchecked.Count() == 0 {
		return nil
	}
	wanted := transfer.HoldingsOf(up.root.Holders, &up.unchecked)
	for node := range wanted {
		wanted[node] = wanted[node].Intersect(up.held[node])
	}
	lacking, err := up.askLacking(up.ctx, wanted)
	if err == nil && len(lacking) > 0 {
		return ErrDamaged
	}
	return err
}

// resend rebuilds those of some chunks that the nodes lack. It returns the stripes that are lost for good, or nil.
func (up *upload) resend(lacking []ledger.Labels) (*stripe.Damage, error) {
	damage, err := up.next.Store.Mend(up.ctx, stripe.Mending{Lacking: lacking, Resend: up.uploader.Resend})
	switch {
	case err != nil || damage.Err == nil:
		return nil, err
	case damage.Unsure != nil:
		return nil, fmt.Errorf("%w; nothing was stored, so run it again when the nodes are back", damage.Unsure)
	}
	return damage, nil
}

// mendStored rebuilds the chunks of the version in force. What is lost for good, the source must supply.
func (up *upload) mendStored() (lostStripes bool, err error) {
	damage, err := up.resend(up.lacking.ByColumn(up.root.Holders, up.next.Store.Chunks()))
	if damage == nil {
		return false, err
	}
	if !up.hasSource() {
		up.dealer.NoteLoss(up.old, damage.Err)
		return false, fmt.Errorf("%w; a put from the source, with --reread, mends it", damage.Err)
	}
	return true, up.next.Store.Abandon(up.ctx, damage)
}
