// Package history joins a volume's three layers, and works on all of its snapshots at once.
package history

import (
	"context"
	"fmt"
	"time"

	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/ledger"
)

// A History is one version of a volume, open.
type History struct {
	Store *stripe.Store
	// Log is nil for a volume of format 1.
	Log     *bloblog.Log
	Blobs   snapshot.Source
	Catalog snapshot.Catalog
}

// A Version is what it takes to open one.
type Version struct {
	Root    *root.Root
	Code    *stripe.Code
	Key     stripe.Key
	Fetcher stripe.Fetcher
	Cache   stripe.Cache
	// Admitted dates the one snapshot of a volume of format 1.
	Admitted time.Time
}

// New returns the history of a volume that holds nothing yet. It needs no Root.
func New(v Version) *History {
	h := &History{Store: stripe.New(v.Code, v.Fetcher, v.Cache), Catalog: snapshot.Catalog{Policy: snapshot.DefaultPolicy}}
	h.Log, _ = bloblog.Open(h.Store, v.Key) // it has no note to fail on
	h.Blobs = h.Log
	return h
}

// Open reads a version's list of snapshots.
func Open(ctx context.Context, v Version) (h *History, err error) {
	if v.Root.Legacy != nil {
		h, err = openLegacy(ctx, v)
	} else {
		h, err = open(ctx, v)
	}
	return h, explain(err)
}

// OpenStore opens only the stripes. For a volume of format 2 that takes no Key.
func OpenStore(ctx context.Context, v Version) (*stripe.Store, error) {
	if v.Root.Legacy == nil {
		store, err := stripe.Open(ctx, v.Code, v.Fetcher, v.Cache, v.Root.Top)
		return store, explain(err)
	}
	m, above, err := readManifest(ctx, v)
	if err != nil {
		return nil, explain(err)
	}
	return stripe.Listed(v.Code, v.Fetcher, m.Stripes, above), nil
}

func explain(err error) error {
	if stripe.IsFinal(err) {
		return fmt.Errorf("%w; it held the list of files, so none can be restored, and only a put from the source mends the volume", err)
	}
	return err
}

func open(ctx context.Context, v Version) (*History, error) {
	store, err := stripe.Open(ctx, v.Code, v.Fetcher, v.Cache, v.Root.Top)
	if err != nil {
		return nil, err
	}
	log, err := bloblog.Open(store, v.Key)
	if err != nil {
		return nil, err
	}
	catalog, err := snapshot.DecodeCatalog(log.Root())
	if err != nil {
		return nil, err
	}
	if len(catalog.Snapshots) == 0 {
		return nil, ledger.RuleEncoding.Errorf("the volume has no snapshot")
	}
	return &History{Store: store, Log: log, Blobs: log, Catalog: *catalog}, nil
}

// IsLegacy reports whether the volume is of format 1, which has one snapshot and cannot be added to.
func (h *History) IsLegacy() bool { return h.Log == nil }

// Newest returns the last snapshot, or nil.
func (h *History) Newest() *snapshot.Snapshot {
	if len(h.Catalog.Snapshots) == 0 {
		return nil
	}
	return &h.Catalog.Snapshots[len(h.Catalog.Snapshots)-1]
}

// Reader returns a reader of the snapshots.
func (h *History) Reader() *snapshot.Reader { return snapshot.NewReader(h.Blobs) }

// NewWriter returns a writer of snapshots into a log.
func NewWriter(log *bloblog.Log, readKey stripe.Key) *snapshot.Writer {
	return snapshot.NewWriter(log, readKey.Derive("cut-key", nil))
}

// Damaged counts the snapshots that are known to lack blobs.
func (h *History) Damaged() (count uint64) {
	for i := range h.Catalog.Snapshots {
		if h.Catalog.Snapshots[i].Damaged {
			count++
		}
	}
	return count
}

// Summary returns what the root says of a history that has a snapshot.
func (h *History) Summary(name string) root.Summary {
	newest := &h.Newest().Root
	return root.Summary{Name: name, Contents: newest.Sum(), Bytes: newest.Size, Entries: newest.Entries + 1, Snapshots: uint64(len(h.Catalog.Snapshots)), Damaged: h.Damaged()}
}

// Commit makes the next version.
func (h *History) Commit(ctx context.Context) (stripe.Top, error) {
	catalog, err := h.Catalog.Encode()
	if err != nil {
		return stripe.Top{}, err
	}
	return h.Log.Commit(ctx, catalog)
}
