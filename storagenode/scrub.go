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
	isPassed := func(r ledger.Range) bool { return bytes.Compare(r.Extent[:], p.Extent[:]) < 0 }
	labels = slices.DeleteFunc(slices.Clone(labels), isPassed)
	if p.Offset == 0 {
		return labels
	}
	return labels.Minus(ledger.Labels{{Extent: p.Extent, End: p.Offset}})
}

// after returns the pass as it stands once it has read these labels of a shelf.
func (p pass) after(shelf tree.Hash, read ledger.Labels) pass {
	last := read[len(read)-1]
	p.Shelf, p.Extent, p.Offset = shelf, last.Extent, last.End
	p.Read += read.Count()
	return p
}

// pause returns the wait after a batch. It aims to end the pass in three quarters of its time,
// and leaves the disk at least half to other work.
func (p pass) pause(every, took time.Duration, now time.Time) time.Duration {
	batchesLeft := (p.Chunks-min(p.Chunks, p.Read))/scrubBatch + 1
	timeLeft := p.began().Add(every / 4 * 3).Sub(now)
	pause := min(timeLeft/time.Duration(batchesLeft)-took, maxScrubPause)
	return max(pause, took)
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
	data, _ := text.ReadFile(n.config.Dirs.scrub(), maxScrubBytes) // a missing file does not decode
	saved, err := scrubFile.Decode(data)
	if errors.Is(err, codec.ErrNewer) {
		return fmt.Errorf("%s: %w", n.config.Dirs.scrub(), err)
	}
	if err != nil || saved.Pass.Chunks > math.MaxInt64 {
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

// saveScrub writes the file if it differs from before, and returns what the file holds afterwards.
func (n *Node) saveScrub(before []byte) []byte {
	// The place comes first, so that the file has all the damage found up to it.
	saved := scrubbed{Pass: n.pass.Get()}
	saved.Damage = n.damageToSave()
	data := scrubFile.Encode(saved)
	if bytes.Equal(data, before) {
		return before
	}
	if err := n.disk.WriteFile(n.config.Dirs.scrub(), data, 0o600); err != nil {
		return before // a node with a full disk must still scrub
	}
	return data
}

// damageToSave returns the damage of as many shelves as fit in maxSavedRanges.
func (n *Node) damageToSave() (damage []shelfDamage) {
	n.mu.Lock()
	defer n.mu.Unlock()
	room := maxSavedRanges
	for _, id := range slices.SortedFunc(maps.Keys(n.shelves), compareHashes) {
		labels := n.shelves[id].damaged
		if len(labels) > 0 && len(labels) <= room {
			damage = append(damage, shelfDamage{Shelf: id, Labels: labels})
			room -= len(labels)
		}
	}
	return damage
}

func compareHashes(a, b tree.Hash) int { return bytes.Compare(a[:], b[:]) }

// keepScrubFile saves the scrub's progress from time to time, and once more when ctx ends.
func (n *Node) keepScrubFile(ctx context.Context) {
	var saved []byte
	for latest.Sleep(ctx, scrubSaveEvery) {
		saved = n.saveScrub(saved)
	}
	n.saveScrub(saved)
}

func (n *Node) scrubStatus() Scrub {
	p := n.pass.Get()
	s := Scrub{
		Every:   max(n.config.ScrubEvery, 0),
		Running: p.Running && n.config.ScrubEvery > 0,
		Read:    p.Read,
		Chunks:  p.Chunks,
	}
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
	every := n.config.ScrubEvery
	for every > 0 && ctx.Err() == nil {
		p := n.pass.Get()
		since := time.Since(p.began())
		// A pass dated in the future was timed by a clock that has been set back since.
		due := p.Running || since < 0 || since >= every
		if due {
			n.scrub(ctx, func(pause time.Duration) bool { return latest.Sleep(ctx, pause) })
		} else {
			latest.Sleep(ctx, min(every-since, time.Hour)) // a timer stands still while the machine sleeps
		}
	}
}

// scrub finishes the pass under way, or makes a new one. It stops when wait returns false.
func (n *Node) scrub(ctx context.Context, wait func(time.Duration) bool) {
	deals := dealsByShelf(n.state(), n.id)
	p := n.pass.Get()
	now := uint64(time.Now().UnixMilli())
	if !p.Running || p.BeganMS > now {
		p = pass{BeganMS: now, FinishedMS: p.FinishedMS, Running: true}
		for id, deal := range deals {
			p.Chunks += schemeOf(deal).count(deal, id)
		}
		n.pass.Set(p)
	}
	for _, id := range slices.SortedFunc(maps.Keys(deals), compareHashes) {
		if compareHashes(id, p.Shelf) < 0 {
			continue
		}
		if !n.scrubShelf(ctx, id, wait) {
			return
		}
	}
	n.pass.Update(func(p pass) pass {
		p.Running = false
		p.FinishedMS = uint64(time.Now().UnixMilli())
		return p
	})
}

// scrubShelf reads what the pass has yet to read of a shelf. It returns false if it was stopped.
func (n *Node) scrubShelf(ctx context.Context, id tree.Hash, wait func(time.Duration) bool) bool {
	labels, err := n.catalog.needs(dealsByShelf(n.state(), n.id)[id], id)
	if err != nil {
		return true // the lost segment shows on its own shelf
	}
	n.clearDamage(id, n.damaged(id).Minus(labels))
	for part := range n.pass.Get().rest(id, labels).Split(scrubBatch) {
		lost, took, ok := n.readBatch(ctx, id, part, wait)
		if !ok {
			return false
		}
		n.clearDamage(id, part.Minus(lost))
		if len(lost) > 0 {
			// What a revision has dropped meanwhile is no loss.
			n.noteDamage(id, lost.Intersect(n.needed(n.state(), id)))
		}
		p := n.pass.Get().after(id, part)
		n.pass.Set(p)
		if !wait(p.pause(n.config.ScrubEvery, took, time.Now())) {
			return false
		}
	}
	return true
}

// readBatch reads some chunks once no proof is being made. It waits for a missing disk,
// on which everything would look lost.
func (n *Node) readBatch(
	ctx context.Context, id tree.Hash, part ledger.Labels, wait func(time.Duration) bool,
) (lost ledger.Labels, took time.Duration, ok bool) {
	for {
		if _, err := n.proving.Await(ctx, func(proving bool) bool { return !proving }); err != nil {
			return nil, 0, false
		}
		began := time.Now()
		lost = n.chunks.Scrub(id, part)
		if len(lost) == 0 || n.checkMounted() == nil {
			return lost, time.Since(began), true
		}
		if !wait(time.Minute) {
			return nil, 0, false
		}
	}
}
