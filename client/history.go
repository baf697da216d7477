package client

import (
	"context"
	"iter"
	"time"

	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A History is a volume's snapshots, as of when it was opened. It is safe for concurrent use.
type History struct {
	client *Client
	opened *reading.History
}

// historyOf gives what package reading returned its public type.
func (c *Client) historyOf(opened *reading.History, err error) (*History, error) {
	if err != nil {
		return nil, err
	}
	return &History{c, opened}, nil
}

func (h *History) name() string { return h.opened.Volume.Root.Name }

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
	return c.historyOf(c.reader.History(ctx, name))
}

// Latest returns the newest snapshot of one of the owner's volumes. Under a lock that is quicker than by History.
func (c *Client) Latest(ctx context.Context, name string) (*Snapshot, error) {
	h, err := c.historyOf(c.reader.Newest(ctx, name))
	if err != nil {
		return nil, err
	}
	return h.Snapshot(Selector{})
}

// Poll is Latest for a program that keeps a volume open. It returns known, which may be nil, for as long as the volume
// stays as it was. It does not wait for a queued update, and it reads metadata through the home's cache.
func (c *Client) Poll(ctx context.Context, name string, known *Snapshot) (*Snapshot, error) {
	var before *reading.History
	if known != nil {
		before = known.history.opened
	}
	h, err := c.historyOf(c.reader.Poll(ctx, name, before))
	if err != nil {
		return nil, err
	}
	if h.opened == before {
		return known, nil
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

// Snapshots lists them, oldest first.
func (h *History) Snapshots() []SnapshotInfo { return infosOf(h.opened.Snapshots) }

func infosOf(snapshots []snapshot.Snapshot) []SnapshotInfo {
	infos := make([]SnapshotInfo, len(snapshots))
	for i := range infos {
		infos[i] = infoOfSnapshot(&snapshots[i])
	}
	return infos
}

// All returns every snapshot, oldest first. It fetches nothing.
func (h *History) All() []*Snapshot {
	all := make([]*Snapshot, len(h.opened.Snapshots))
	for i := range all {
		all[i] = &Snapshot{history: h, opened: h.opened.At(i)}
	}
	return all
}

// Volume describes the volume as it was when the history was opened.
func (h *History) Volume() VolumeInfo { return h.client.describeChecked(h.opened.Volume) }

// Policy returns the one that every put applies.
func (h *History) Policy() Policy { return h.opened.Opened.Catalog.Policy }

// A Selector picks a snapshot. The zero value picks the newest.
type Selector struct {
	// ID is a snapshot's ID, or enough of its start, or "latest".
	ID string
	// At picks the newest snapshot that was made by then.
	At time.Time
}

// Snapshot returns one. It fetches nothing.
func (h *History) Snapshot(which Selector) (*Snapshot, error) {
	opened, err := h.opened.Snapshot(reading.Selector(which))
	if err != nil {
		return nil, err
	}
	return &Snapshot{history: h, opened: opened}, nil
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
		reader := h.opened.TreeReader(from.opened.Snapshot, to.opened.Snapshot)
		for found, err := range reader.Diff(ctx, &from.opened.Root, &to.opened.Root) {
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
