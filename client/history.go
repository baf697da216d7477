package client

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/transfer"
	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// A History is a volume's snapshots, as of when it was opened. It is safe for concurrent use.
type History struct {
	client  *Client
	volume  *volume
	owned   bool
	opened  *history.History
	fetcher *transfer.Fetcher
	cache   stripe.Cache
	blobs   snapshot.Source
	pages   *snapshot.Pages
	// snapshots are those of opened and, under a lock, of every version that it keeps.
	snapshots []snapshot.Snapshot
	locked    map[string]lockedSnapshot // by ID
}

// SnapshotInfo describes a snapshot.
type SnapshotInfo struct {
	ID    string    `json:"id"`
	Time  time.Time `json:"time"`
	Files uint64    `json:"files"`
	Bytes uint64    `json:"bytes"`
	// Source is the path that was put. It may hold any bytes.
	Source string `json:"source"`
	// Damaged says that a put found some of its files lost for good.
	Damaged bool `json:"damaged"`
	// Partial says that its put could not read some paths, and went on without them.
	Partial bool `json:"partial"`
}

func infoOfSnapshot(s *snapshot.Snapshot) SnapshotInfo {
	info := SnapshotInfo{ID: s.ID(), Time: s.Time().UTC(), Files: s.Root.Files, Bytes: s.Root.Size, Source: string(s.Source), Damaged: s.Damaged, Partial: s.Partial}
	if s.Root.Kind == snapshot.File {
		info.Files = 1
	}
	return info
}

// History reads the list of snapshots of one of the owner's volumes. A volume of format 1 has one.
// Of a locked volume it reads the list of every version that the lock keeps.
func (c *Client) History(ctx context.Context, name string) (*History, error) {
	v, err := c.readable(ctx, name)
	// Whoever stole the key can make a locked volume's deals too large to look up.
	if id, invalid := c.dealer.VolumeID(name); err != nil && invalid == nil && !errors.Is(err, ErrInput) && !transfer.Curable(err) {
		if versions, _ := c.dealer.LockedVersions(ctx, id, nil); len(versions) > 0 {
			return c.lockedHistory(ctx, versions[len(versions)-1].Volume, true, versions)
		}
	}
	if err != nil {
		return nil, err
	}
	return c.wholeHistory(ctx, v, true)
}

// Latest returns the newest snapshot of one of the owner's volumes. Under a lock that is quicker than by History.
func (c *Client) Latest(ctx context.Context, name string) (*Snapshot, error) {
	v, err := c.readable(ctx, name)
	if err != nil {
		return nil, err
	}
	h, err := c.historyWithWarning(ctx, v, true)
	if err != nil && v.Locked() {
		err = fmt.Errorf("%w; `stornad snapshots` lists the earlier ones, which its lock keeps", err)
	}
	if err != nil {
		return nil, err
	}
	return h.Snapshot(Selector{})
}

// Poll is Latest for a program that keeps a volume open. It returns known, which may be nil, for as long as the volume
// stays as it was. It does not wait for a queued update, and it reads metadata through the home's cache.
func (c *Client) Poll(ctx context.Context, name string, known *Snapshot) (*Snapshot, error) {
	id, err := c.dealer.VolumeID(name)
	if err != nil {
		return nil, err
	}
	v, err := c.dealer.Lookup(ctx, id)
	switch {
	case err != nil:
		return nil, err
	case !v.Live() && !c.expired(v):
		return nil, c.dealer.Unknown(v, name)
	case v.Expired():
		// Only the nodes can tell whether it is still there.
		h, err := c.history(ctx, v, true)
		if err != nil {
			return nil, err
		}
		return h.Snapshot(Selector{})
	case known != nil && known.history.volume.ID == id && known.history.volume.Version() == v.Version() && known.history.volume.Locked() == v.Locked():
		return known, nil
	}
	h, err := (&History{client: c, volume: v, owned: true, cache: c.cacheOf(v)}).load(ctx)
	if err != nil {
		return nil, err
	}
	return h.Snapshot(Selector{})
}

// Settle waits until no update that this home has signed for a volume can still take effect, as one of a killed process can.
func (c *Client) Settle(ctx context.Context, name string) error {
	_, release, err := c.dealer.Change(ctx, name)
	if err == nil {
		release()
	}
	return err
}

func (c *Client) readable(ctx context.Context, name string) (*volume, error) {
	v, err := c.dealer.Current(ctx, name)
	if err == nil && !v.Live() && !c.expired(v) {
		err = c.dealer.Unknown(v, name)
	}
	return v, err
}

func (c *Client) historyWithWarning(ctx context.Context, v *volume, owned bool) (*History, error) {
	h, err := c.history(ctx, v, owned)
	if err == nil && h.volume.Expired() {
		c.notify("warning: the term of %q has ended, and its nodes may free it at any time; its owner's `stornad extend` revives it", v.Root.Name)
	}
	return h, err
}

func (c *Client) versionOf(v *volume, fetcher stripe.Fetcher, cache stripe.Cache) history.Version {
	// The slot's own time is not at hand. This is never later, and the same for every reader.
	admitted := time.UnixMilli(int64(c.genesis.FoundedMS + (v.Newest.Admitted+1)*c.genesis.PeriodMS))
	return history.Version{Root: v.Root, Code: v.Code, Key: v.Key, Fetcher: fetcher, Cache: cache, Admitted: admitted}
}

func (c *Client) history(ctx context.Context, v *volume, owned bool) (*History, error) {
	h := &History{client: c, volume: v, owned: owned}
	h.cache = cacheFor(&c.scratch, h)
	return h.load(ctx)
}

func (h *History) load(ctx context.Context) (*History, error) {
	c, v := h.client, h.volume
	err := h.open(ctx)
	for tries := 0; errors.Is(err, stripe.ErrSuperseded) && tries < 3; tries++ {
		err = h.openNewest(ctx)
	}
	if c.suspect(v, err); err != nil {
		return nil, c.orFreed(h.volume, err)
	}
	h.snapshots, h.pages = h.opened.Catalog.Snapshots, snapshot.NewPages()
	h.blobs = history.Follow(h.opened, func(ctx context.Context) (*history.History, error) {
		newest := &History{client: c, volume: h.volume, cache: h.cache}
		err := newest.openNewest(ctx)
		return newest.opened, err
	})
	return h, nil
}

func (h *History) open(ctx context.Context) (err error) {
	c := h.client
	h.fetcher = c.dealer.Fetcher(c.dealer.Transfer(h.volume), h.volume)
	h.opened, err = history.Open(ctx, c.versionOf(h.volume, h.fetcher, h.cache))
	return err
}

func (h *History) openNewest(ctx context.Context) error {
	v, err := h.client.dealer.Reread(ctx, h.volume)
	if errors.Is(err, root.ErrKey) || err == nil && !v.Live() && !v.Expired() {
		return fmt.Errorf("%w any more, since the volume was removed while it was read", ErrUnrecoverable)
	} else if err != nil {
		return err
	}
	h.volume = v
	return h.open(ctx)
}

// Snapshots lists them, oldest first.
func (h *History) Snapshots() []SnapshotInfo {
	infos := make([]SnapshotInfo, len(h.snapshots))
	for i := range infos {
		infos[i] = infoOfSnapshot(&h.snapshots[i])
	}
	return infos
}

// All returns every snapshot, oldest first. It fetches nothing.
func (h *History) All() []*Snapshot {
	all := make([]*Snapshot, len(h.snapshots))
	for i := range all {
		s := &h.snapshots[i]
		all[i] = &Snapshot{history: h, snapshot: s, reader: h.readerOf(s)}
	}
	return all
}

// Volume describes the volume as it was when the history was opened.
func (h *History) Volume() VolumeInfo { return h.client.describeChecked(h.volume) }

// Policy returns the one that every put applies.
func (h *History) Policy() Policy { return h.opened.Catalog.Policy }

// A Selector picks a snapshot. The zero value picks the newest.
type Selector struct {
	// ID is a snapshot's ID, or enough of its start, or "latest".
	ID string
	// At picks the newest snapshot that was made by then.
	At time.Time
}

// Snapshot returns one. It fetches nothing.
func (h *History) Snapshot(which Selector) (*Snapshot, error) {
	// The oldest stays, so that an error can name it.
	known := len(h.snapshots)
	for !which.At.IsZero() && known > 1 && h.backdated(&h.snapshots[known-1], which.At) {
		known--
	}
	at, err := which.among(h.snapshots[:known], h.volume.Root.Name)
	if err != nil {
		return nil, err
	}
	s := &h.snapshots[at]
	return &Snapshot{history: h, snapshot: s, reader: h.readerOf(s)}, nil
}

func (h *History) readerOf(snapshots ...*snapshot.Snapshot) *snapshot.Reader {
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

func (which Selector) among(snapshots []snapshot.Snapshot, name string) (int, error) {
	switch {
	case which.ID != "" && !which.At.IsZero():
		return 0, fault.Inputf("pick a snapshot by its ID or by a date, not both")
	case !which.At.IsZero():
		for at, s := range slices.Backward(snapshots) {
			if !s.Time().After(which.At) {
				return at, nil
			}
		}
		return 0, fault.Inputf("volume %q has no snapshot as old as that; its oldest is of %s", name, units.Date(snapshots[0].Time()))
	case which.ID == "" || which.ID == "latest":
		return len(snapshots) - 1, nil
	}
	found := -1
	for at := range snapshots {
		if !strings.HasPrefix(snapshots[at].ID(), strings.ToLower(which.ID)) {
			continue
		} else if found >= 0 {
			return 0, fault.Inputf("several snapshots of %q begin with %q; give more of the ID", name, which.ID)
		}
		found = at
	}
	if found < 0 {
		return 0, fault.Inputf("volume %q has no snapshot %q; `stornad snapshots` with its name lists them", name, which.ID)
	}
	return found, nil
}

// A Change is a path at which two snapshots differ. Old or New is nil if only one has it.
type Change struct {
	Path     string
	Old, New *File
	// Contents is false if only the metadata differs.
	Contents bool
}

// Diff yields the changes between two of the history's snapshots, in order. It reads only the folders that differ.
func (h *History) Diff(ctx context.Context, from, to *Snapshot) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		for found, err := range h.readerOf(from.snapshot, to.snapshot).Diff(ctx, &from.snapshot.Root, &to.snapshot.Root) {
			if err != nil {
				yield(Change{Path: found.Path}, err)
				return
			}
			change := Change{Contents: found.Old == nil || found.New == nil || !found.Old.SameContents(found.New)}
			if found.Old != nil {
				change.Old = new(fileOf(found.Path, found.Old))
				change.Path = change.Old.Path
			}
			if found.New != nil {
				change.New = new(fileOf(found.Path, found.New))
				change.Path = change.New.Path
			}
			// What a folder holds is reported path by path.
			if change.Old != nil && change.New != nil && change.Old.Mode.IsDir() && change.New.Mode.IsDir() {
				change.Contents = false
			}
			if change.Path != "" && !yield(change, nil) {
				return
			}
		}
	}
}
