package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// carry stores what the source did not supply of the snapshots that came from another store.
func (u *update) carry(ctx context.Context) (err error) {
	snapshots := u.next.Catalog.Snapshots
	earlier := snapshots[:len(snapshots)-1]
	switch {
	case len(earlier) == 0:
		return nil
	case u.before.Log == nil:
		err = u.convert(ctx, &earlier[0])
	default:
		// The prune that follows notes any that could not be copied whole.
		u.untidy, err = true, u.before.CopyTo(ctx, earlier, u.next.Log)
	}
	if !stripe.IsHole(err) {
		return err
	}
	u.next.Catalog.Snapshots, u.untidy = snapshots[len(earlier):], true
	if err := u.giveUp(err); err != nil {
		return err
	}
	// The policy has forgotten the others.
	u.loss = historyLoss{dropped: uint64(len(earlier))}
	return nil
}

// giveUp returns nil if the update goes on without the earlier snapshots, which a hole has put out of reach.
func (u *update) giveUp(hole error) error {
	if !bloblog.IsGone(hole) && !u.options.givesUp() {
		return fmt.Errorf("%w; wait for the nodes, or store it anew and give up what earlier snapshots have only there, with --rewrite --force", hole)
	}
	u.notify("warning: the stored version of %q cannot be read, so everything is sent anew, and its earlier snapshots are dropped", u.root.Name)
	u.loss.dropped = u.old.Root.Snapshots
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
func (u *update) convert(ctx context.Context, first *snapshot.Snapshot) (err error) {
	// A key that cannot be read here cannot be converted either.
	keys, _ := u.findKeys(ctx, u.before.Reader(), nil, &first.Root)
	for _, path := range keys {
		u.notify("left %s out of the first snapshot: it is your stornad key, which a share of the volume would hand out", cmp.Or(path, u.root.Name))
	}
	if slices.Contains(keys, "") {
		u.next.Catalog.Snapshots = u.next.Catalog.Snapshots[1:]
		return nil
	}
	lost := 0
	first.Root, err = history.Convert(ctx, u.before.Reader(), new(first.Root), history.NewWriter(u.next.Log, u.key), keys, func(path string) {
		if lost++; lost <= MaxNamedPaths {
			u.notify("warning: %s is lost in what %q held, and is left out of its first snapshot", path, u.root.Name)
		}
	})
	if lost > 0 {
		u.untidy = true
		u.loss.damaged++
	}
	if lost > MaxNamedPaths {
		u.notify("warning: so are %s", units.Count(lost-MaxNamedPaths, "more file"))
	}
	return err
}
