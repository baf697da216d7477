package reading

import (
	"cmp"
	"context"
	"fmt"
	"runtime"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/snapshot"
)

// RefuseKey refuses a volume that holds the owner's key, as one does that an older build or a stream stored.
// If the volume cannot be read, it only warns.
func (r *Reader) RefuseKey(ctx context.Context, v *lookup.Volume) error {
	holding, err := r.findKey(ctx, v)
	if holding != "" {
		return fault.Inputf("volume %q %s, and a share would hand it out; put the volume again without it, with --keep-last 1 --rewrite",
			v.Root.Name, holding)
	}
	if err != nil && ctx.Err() == nil {
		r.dealer.Notify("warning: the volume could not be checked for a copy of your key: %v", err)
	}
	return ctx.Err()
}

// findKey says how a volume holds the key, or returns "".
func (r *Reader) findKey(ctx context.Context, v *lookup.Volume) (holding string, err error) {
	h, err := r.open(ctx, v, false)
	if err != nil {
		return "", err
	}
	defer runtime.KeepAlive(h) // its cache goes with it
	var before *snapshot.Entry
	for i := range h.Snapshots {
		s := h.At(i)
		paths, err := r.guard.Find(ctx, s.Tree, before, &s.Root)
		if len(paths) > 0 {
			return fmt.Sprintf("holds your key as %s, in snapshot %s", cmp.Or(paths[0], string(s.Root.Name)), s.ID()), nil
		}
		if err != nil {
			return "", err
		}
		before = &s.Root
	}
	if h.Opened.IsLegacy() {
		return "", nil
	}
	lingers, err := h.Opened.Log.HasContents(ctx, r.guard.File())
	if lingers {
		return "still holds your key, from a snapshot that was forgotten", nil
	}
	return "", err
}
