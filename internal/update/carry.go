package update

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// carry stores what the source did not supply of the snapshots that came from another store.
// It reports whether it may have stored blobs that are of no use.
func (p *plan) carry(ctx context.Context) (hasGarbage bool, err error) {
	snapshots := p.next.Catalog.Snapshots
	earlier := snapshots[:len(snapshots)-1]
	switch {
	case len(earlier) == 0:
		return false, nil
	case p.before.IsLegacy():
		hasGarbage, err = p.convert(ctx, &earlier[0])
	default:
		// The prune that follows notes any that could not be copied whole.
		hasGarbage, err = true, p.before.CopyTo(ctx, earlier, p.next.Log)
	}
	if !stripe.IsHole(err) {
		return hasGarbage, err
	}
	if err := p.giveUp(err); err != nil {
		return false, err
	}
	p.next.Catalog.Snapshots = snapshots[len(earlier):]
	// The policy has forgotten the others.
	p.loss = historyLoss{dropped: uint64(len(earlier))}
	return true, nil
}

// giveUp returns nil if the update goes on without the earlier snapshots, which a hole has put out of reach.
func (p *plan) giveUp(hole error) error {
	if !bloblog.IsGone(hole) && !p.options.givesUp() {
		return fmt.Errorf("%w; wait for the nodes, or store it anew and give up what earlier snapshots have only there, with --rewrite --force", hole)
	}
	p.dealer.Notify("warning: the stored version of %q cannot be read, so everything is sent anew, and its earlier snapshots are dropped", p.name)
	p.loss.dropped = p.old.Root.Snapshots
	return nil
}

// A givingUp fetcher takes whatever is out of reach for lost, so that only the files which need it are.
type givingUp struct{ stripe.Fetcher }

func forGood(err error) error {
	if stripe.IsHole(err) && !stripe.IsFinal(err) {
		return stripe.Lost(err)
	}
	return err
}

func (f givingUp) Fetch(ctx context.Context, s *stripe.Stripe, underWay func()) ([][]byte, error) {
	pieces, err := f.Fetcher.Fetch(ctx, s, underWay)
	return pieces, forGood(err)
}

func (f givingUp) FetchPiece(ctx context.Context, s *stripe.Stripe, column int) ([]byte, error) {
	piece, err := f.Fetcher.FetchPiece(ctx, s, column)
	return piece, forGood(err)
}

// convert makes a snapshot of format 2 out of what a volume of format 1 holds.
func (p *plan) convert(ctx context.Context, first *snapshot.Snapshot) (lostFiles bool, err error) {
	// A key that cannot be read here cannot be converted either.
	keys, _ := p.guard.Find(ctx, p.before.Reader(), nil, &first.Root)
	for _, path := range keys {
		p.dealer.Notify("left %s out of the first snapshot: it is your stornad key, which a share of the volume would hand out", cmp.Or(path, p.name))
	}
	if slices.Contains(keys, "") {
		p.next.Catalog.Snapshots = p.next.Catalog.Snapshots[1:]
		return false, nil
	}
	lost := 0
	first.Root, err = history.Convert(ctx, p.before.Reader(), new(first.Root), p.newWriter(), keys, func(path string) {
		lost++
		if lost <= folder.MaxNamedPaths {
			p.dealer.Notify("warning: %s is lost in what %q held, and is left out of its first snapshot", path, p.name)
		}
	})
	if lost > 0 {
		p.loss.damaged++
	}
	if lost > folder.MaxNamedPaths {
		p.dealer.Notify("warning: so are %s", units.Count(lost-folder.MaxNamedPaths, "more file"))
	}
	return lost > 0, err
}
