package reading

import (
	"context"
	"errors"
	"fmt"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// A History is a volume's snapshots, as of when it was opened. It is safe for concurrent use.
type History struct {
	Volume *lookup.Volume
	// Opened is the newest version. Snapshots are its own and, under a lock, those of every version that the lock keeps.
	Opened    *history.History
	Snapshots []snapshot.Snapshot
	// Pages is a bounded cache of folders, for readers that come back to them.
	Pages *snapshot.Pages

	reader  *Reader
	owned   bool // it was opened by its owner, and not by a share
	fetcher *transfer.Fetcher
	cache   stripe.Cache
	blobs   snapshot.Source
	locked  map[string]lockedSnapshot // by ID
	gaps    []lockGap                 // in Snapshots, under a lock
}

// A Snapshot is one of a history's, with the reader of its tree.
type Snapshot struct {
	*snapshot.Snapshot
	Tree    *snapshot.Reader
	history *History
}

func (h *History) load(ctx context.Context) (*History, error) {
	asked := h.Volume
	err := h.open(ctx)
	for tries := 0; errors.Is(err, stripe.ErrSuperseded) && tries < maxReopens; tries++ {
		err = h.openNewest(ctx)
	}
	if err != nil {
		h.reader.dealer.NoteLoss(asked, err)
		return nil, h.reader.ExplainIfFreed(h.Volume, err)
	}
	h.Snapshots = h.Opened.Catalog.Snapshots
	h.Pages = snapshot.NewPages()
	// A prune may move the blobs while they are read.
	h.blobs = history.Follow(h.Opened, func(ctx context.Context) (*history.History, error) {
		newest := &History{reader: h.reader, Volume: h.Volume, cache: h.cache}
		err := newest.openNewest(ctx)
		return newest.Opened, err
	})
	return h, nil
}

func (h *History) open(ctx context.Context) (err error) {
	h.fetcher = h.reader.dealer.Transfer(h.Volume).FetcherOf(h.Volume)
	h.Opened, err = h.reader.OpenVersion(ctx, h.Volume, h.fetcher, h.cache)
	return err
}

func (h *History) openNewest(ctx context.Context) error {
	v, err := h.reader.dealer.Reread(ctx, h.Volume)
	isRemoved := err == nil && !v.Live() && !v.Expired()
	if isRemoved || errors.Is(err, root.ErrKey) {
		return fmt.Errorf("%w any more, since the volume was removed while it was read", stripe.ErrUnrecoverable)
	}
	if err != nil {
		return err
	}
	h.Volume = v
	return h.open(ctx)
}

// isAsOf reports whether the history lists what a later reading of its volume would. The end of a lock changes that too.
func (h *History) isAsOf(v *lookup.Volume) bool {
	return h.Volume.Version() == v.Version() && h.Volume.Locked() == v.Locked()
}

// At returns the snapshot at an index of Snapshots.
func (h *History) At(index int) *Snapshot {
	s := &h.Snapshots[index]
	return &Snapshot{Snapshot: s, Tree: h.TreeReader(s), history: h}
}

// Snapshot returns one. It fetches nothing.
func (h *History) Snapshot(which Selector) (*Snapshot, error) {
	// The oldest stays, so that an error can name it.
	known := len(h.Snapshots)
	for !which.At.IsZero() && known > 1 && h.backdated(&h.Snapshots[known-1], which.At) {
		known--
	}
	index, err := which.Among(h.Snapshots[:known], h.Volume.Root.Name)
	if err != nil {
		return nil, err
	}
	return h.At(index), nil
}

// TreeReader returns a reader of the trees of these snapshots.
func (h *History) TreeReader(snapshots ...*snapshot.Snapshot) *snapshot.Reader {
	blobs := h.blobs
	for _, s := range snapshots {
		where := h.locked[s.ID()]
		for _, source := range []lockedSource{where.last, where.first} {
			if source.blobs != nil {
				blobs = history.Fallback{First: source.blobs, Second: blobs}
			}
		}
	}
	return snapshot.NewReader(watchedSource{blobs, h})
}

// A watchedSource notes each loss that a reader of its blobs meets.
type watchedSource struct {
	blobs   snapshot.Source
	history *History
}

func (s watchedSource) Get(ctx context.Context, id snapshot.ID) ([]byte, error) {
	data, err := s.blobs.Get(ctx, id)
	s.history.reader.dealer.NoteLostBlob(s.history.Volume, id, err)
	return data, err
}

func (s watchedSource) Prefetch(ctx context.Context, id snapshot.ID) func() ([]byte, error) {
	wait := s.blobs.Prefetch(ctx, id)
	return func() ([]byte, error) {
		data, err := wait()
		s.history.reader.dealer.NoteLostBlob(s.history.Volume, id, err)
		return data, err
	}
}
