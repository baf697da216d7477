package history

import (
	"context"
	"errors"

	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// mark returns the blobs of these snapshots. A blob that the log no longer lists makes whole false.
// Any other failure is an error, unless passOver accepts it: what lies below may be needed.
// With neither that nor visit, it marks the contents in bulk.
func (h *History) mark(ctx context.Context, snapshots []snapshot.Snapshot, passOver func(error) bool, visit func(stripe.Place)) (marks *bloblog.Marks, whole bool, err error) {
	marks, whole = h.Log.NewMarks(), true
	bulk := marks.NewBulk()
	inBulk := passOver == nil && visit == nil
	missed := func(err error) error {
		if errors.Is(err, stripe.ErrDropped) || passOver != nil && passOver(err) {
			whole = false
			return nil
		}
		return err
	}
	var roots []snapshot.Entry
	for i := range snapshots {
		roots = append(roots, snapshots[i].Roots()...)
	}
	for i := range roots {
		err := h.Reader().Blobs(ctx, &roots[i], func(id snapshot.ID, metadata bool) (bool, error) {
			if inBulk && !metadata {
				return false, bulk.Mark(ctx, id)
			}
			place, first, err := marks.Mark(ctx, id)
			if err != nil {
				return false, missed(err)
			}
			if first && visit != nil {
				visit(place)
			}
			return first, nil
		}, missed)
		if err != nil {
			return nil, false, err
		}
	}
	if inBulk {
		err = bulk.Flush(ctx)
	}
	return marks, whole && !bulk.Lacks, err
}

// Prune notes which snapshots lack blobs and, unless the store retains all, frees what none needs. A column may have mostRanges ranges of labels.
func (h *History) Prune(ctx context.Context, mostRanges int) error {
	if err := h.Log.Flush(ctx); err != nil {
		return err
	}
	live, whole, err := h.mark(ctx, h.Catalog.Snapshots, nil, nil)
	if err != nil {
		return err
	}
	search := h.newSearch(func(id snapshot.ID) error {
		_, err := h.Log.Locate(ctx, id)
		return err
	})
	for i := range h.Catalog.Snapshots {
		s := &h.Catalog.Snapshots[i]
		if s.Damaged = false; !whole {
			if err := search.entry(ctx, &s.Root, "", func(string, error) { s.Damaged = true }); err != nil {
				return err
			}
		}
	}
	if h.Store.Retains() {
		return nil
	}
	return h.Log.Prune(ctx, live, mostRanges)
}

// CopyTo gives another log the blobs of these snapshots, as far as they are not gone for good.
func (h *History) CopyTo(ctx context.Context, snapshots []snapshot.Snapshot, to *bloblog.Log) error {
	marks, _, err := h.mark(ctx, snapshots, bloblog.IsGone, nil)
	if err != nil {
		return err
	}
	return marks.CopyTo(ctx, to)
}

// Either is the blobs of a log, and where it lacks one, those of another source.
type Either struct {
	First  *bloblog.Log
	Second snapshot.Source
}

// Get implements snapshot.Source.
func (e Either) Get(ctx context.Context, id snapshot.ID) ([]byte, error) {
	data, err := e.First.Get(ctx, id)
	if errors.Is(err, stripe.ErrDropped) {
		return e.Second.Get(ctx, id)
	}
	return data, err
}

// Prefetch implements snapshot.Source.
func (e Either) Prefetch(ctx context.Context, id snapshot.ID) func() ([]byte, error) {
	data, err := e.Get(ctx, id)
	return func() ([]byte, error) { return data, err }
}
