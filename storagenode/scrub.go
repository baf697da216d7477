package storagenode

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

const (
	scrubBatch = 64 // chunks, or 8 MiB
	// A pass goes no slower than this, so a small node is done early and its disk left in peace.
	maxScrubPause = time.Second
	// scrubSaveEvery bounds what a crash makes the node read again.
	scrubSaveEvery = time.Minute
	maxSavedRanges = 1 << 16
	maxScrubBytes  = 8 << 20
)

// Scrub says how far the node is with reading all its chunks.
type Scrub struct {
	// Every is the time from the start of one pass to the next, or 0 if the node makes none.
	Every time.Duration `json:"every_ns"`
	// Began is when the newest pass did, and Finished when one last ended.
	Began    time.Time `json:"began,omitzero"`
	Finished time.Time `json:"finished,omitzero"`
	Running  bool      `json:"running"`
	// Read counts the newest pass's chunks so far, of about Chunks.
	Read   uint64 `json:"read_chunks"`
	Chunks uint64 `json:"chunks"`
}

// Overdue reports a pass that is still running when the next is due.
func (s Scrub) Overdue(now time.Time) bool { return s.Running && now.Sub(s.Began) > s.Every }

// A pass goes through the shelves in the order of their IDs, and each in the order of its labels.
type pass struct {
	_                   struct{} `cbor:",toarray"`
	BeganMS, FinishedMS uint64
	Running             bool
	Read, Chunks        uint64
	// It has got as far as this label, which it has not read.
	Shelf  tree.Hash
	Extent por.Extent
	Offset uint32
}

func (p pass) began() time.Time { return time.UnixMilli(int64(p.BeganMS)) }

// rest returns those of a shelf's labels that the pass has yet to read.
func (p pass) rest(shelf tree.Hash, labels ledger.Labels) ledger.Labels {
	if shelf != p.Shelf {
		return labels
	}
	labels = slices.DeleteFunc(slices.Clone(labels), func(r ledger.Range) bool { return bytes.Compare(r.Extent[:], p.Extent[:]) < 0 })
	if p.Offset == 0 {
		return labels
	}
	return labels.Minus(ledger.Labels{{Extent: p.Extent, End: p.Offset}})
}

// pause follows a batch. It aims to end the pass in three quarters of its time, and leaves the disk at least half to other work.
func (p pass) pause(every, took time.Duration, now time.Time) time.Duration {
	batches := (p.Chunks-min(p.Chunks, p.Read))/scrubBatch + 1
	return max(min(p.began().Add(every/4*3).Sub(now)/time.Duration(batches)-took, maxScrubPause), took)
}

// scrubbed is the file from which a node goes on after a restart.
type scrubbed struct {
	_      struct{} `cbor:",toarray"`
	Pass   pass
	Damage []shelfDamage
}

type shelfDamage struct {
	_      struct{} `cbor:",toarray"`
	Shelf  tree.Hash
	Labels ledger.Labels
}

var scrubFile = codec.File[scrubbed]{Kind: "scrub", Version: 1}

func (d Dirs) scrub() string { return filepath.Join(d.State, "scrub") }

// openScrub goes on from the file. Without one a pass is due at once.
func (n *Node) openScrub() error {
	data, _ := text.ReadFile(n.config.Dirs.scrub(), maxScrubBytes)
	saved, err := scrubFile.Decode(data)
	if errors.Is(err, codec.ErrNewer) {
		return fmt.Errorf("%s: %w", n.config.Dirs.scrub(), err)
	} else if err != nil || saved.Pass.Chunks > math.MaxInt64 {
		return nil
	}
	n.pass.Set(saved.Pass)
	for _, damage := range saved.Damage {
		if damage.Labels.Valid() {
			n.noteDamage(damage.Shelf, damage.Labels)
		}
	}
	return nil
}

// saveScrub writes the file unless it has these bytes already, and returns those that it has.
func (n *Node) saveScrub(before []byte) []byte {
	// The place comes first, so that the file has all the damage found up to it.
	saved, room := scrubbed{Pass: n.pass.Get()}, maxSavedRanges
	n.mu.Lock()
	for _, id := range slices.SortedFunc(maps.Keys(n.shelves), compareHashes) {
		if labels := n.shelves[id].damaged; len(labels) > 0 && len(labels) <= room {
			saved.Damage, room = append(saved.Damage, shelfDamage{Shelf: id, Labels: labels}), room-len(labels)
		}
	}
	n.mu.Unlock()
	data := scrubFile.Encode(saved)
	if bytes.Equal(data, before) || n.disk.WriteFile(n.config.Dirs.scrub(), data, 0o600) != nil {
		return before // a node with a full disk must still scrub
	}
	return data
}

func compareHashes(a, b tree.Hash) int { return bytes.Compare(a[:], b[:]) }

func (n *Node) keepScrubFile(ctx context.Context) {
	var saved []byte
	for running := true; running; saved = n.saveScrub(saved) {
		running = latest.Sleep(ctx, scrubSaveEvery)
	}
}

func (n *Node) scrubStatus() Scrub {
	p := n.pass.Get()
	s := Scrub{Every: max(n.config.ScrubEvery, 0), Running: p.Running && n.config.ScrubEvery > 0, Read: p.Read, Chunks: p.Chunks}
	if p.BeganMS > 0 {
		s.Began = p.began().UTC()
	}
	if p.FinishedMS > 0 {
		s.Finished = time.UnixMilli(int64(p.FinishedMS)).UTC()
	}
	return s
}

// keepScrubbing reads every chunk that a deal needs, once in each ScrubEvery.
func (n *Node) keepScrubbing(ctx context.Context) {
	// A node that is fetching its ledger again knows of no deal yet.
	_, _ = n.config.Replica.Await(ctx, func(p replica.Position) bool { return p.Head != nil })
	for n.config.ScrubEvery > 0 && ctx.Err() == nil {
		// A pass dated in the future was timed by a clock that has been set back since.
		if p, since := n.pass.Get(), time.Since(n.pass.Get().began()); p.Running || since < 0 || since >= n.config.ScrubEvery {
			n.scrub(ctx, func(pause time.Duration) bool { return latest.Sleep(ctx, pause) })
		} else {
			latest.Sleep(ctx, min(n.config.ScrubEvery-since, time.Hour)) // a timer stands still while the machine sleeps
		}
	}
}

// scrub finishes the pass under way, or makes a new one. It stops when wait returns false.
func (n *Node) scrub(ctx context.Context, wait func(time.Duration) bool) {
	deals, p := dealsByShelf(n.config.Replica.Position().State, n.id), n.pass.Get()
	if now := uint64(time.Now().UnixMilli()); !p.Running || p.BeganMS > now {
		p = pass{BeganMS: now, FinishedMS: p.FinishedMS, Running: true}
		for id, deal := range deals {
			if len(deal.Table) > 0 && id == p2p.ShelvesOf(&deal.Terms)[1].ID() {
				p.Chunks += uint64(len(deal.Table))
			} else {
				p.Chunks += deal.Chunks()
			}
		}
		n.pass.Set(p)
	}
	for _, id := range slices.SortedFunc(maps.Keys(deals), compareHashes) {
		if compareHashes(id, p.Shelf) >= 0 && !n.scrubShelf(ctx, id, wait) {
			return
		}
	}
	n.pass.Update(func(p pass) pass {
		p.Running, p.FinishedMS = false, uint64(time.Now().UnixMilli())
		return p
	})
}

func (n *Node) scrubShelf(ctx context.Context, id tree.Hash, wait func(time.Duration) bool) bool {
	labels, err := n.catalog.needs(dealsByShelf(n.config.Replica.Position().State, n.id)[id], id)
	if err != nil {
		return true // the lost segment shows on its own shelf
	}
	n.clearDamage(id, n.damaged(id).Minus(labels))
	for part := range n.pass.Get().rest(id, labels).Split(scrubBatch) {
		lost, took, ok := n.readBatch(ctx, id, part, wait)
		if !ok {
			return false
		}
		// What a revision has dropped meanwhile is no loss.
		if n.clearDamage(id, part.Minus(lost)); len(lost) > 0 {
			n.noteDamage(id, lost.Intersect(n.needed(n.config.Replica.Position().State, id)))
		}
		p, last := n.pass.Get(), part[len(part)-1]
		p.Shelf, p.Extent, p.Offset, p.Read = id, last.Extent, last.End, p.Read+part.Count()
		if n.pass.Set(p); !wait(p.pause(n.config.ScrubEvery, took, time.Now())) {
			return false
		}
	}
	return true
}

// readBatch waits for the proofs to be done, and for a missing disk, on which everything would look lost.
func (n *Node) readBatch(ctx context.Context, id tree.Hash, part ledger.Labels, wait func(time.Duration) bool) (lost ledger.Labels, took time.Duration, ok bool) {
	for ok = true; ok; ok = wait(time.Minute) {
		if _, err := n.proving.Await(ctx, func(proving bool) bool { return !proving }); err != nil {
			break
		}
		began := time.Now()
		if lost = n.chunks.Scrub(id, part); len(lost) == 0 || n.checkMounted() == nil {
			return lost, time.Since(began), true
		}
	}
	return nil, 0, false
}
