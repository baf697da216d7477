package journal

import (
	"context"
	"slices"
	"sync"

	"github.com/storna/storna/internal/volume/stripe"
)

// claims tracks which stripes of earlier attempts this put needs. An upload that finds a node full can give up
// the rest from another goroutine, while the put is still reading its source.
type claims struct {
	// adopted has the numbers of the stripes that Resume took up, in ascending order. Only the put's goroutine uses it.
	adopted []uint32

	mu      sync.Mutex // guards the fields below
	claimed map[uint32]bool
	closed  bool // no further stripe can be claimed
}

// add claims the adopted stripes from first up to end. It returns false if it is too late for that.
func (c *claims) add(first, end uint64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for number := uint32(first); uint64(number) < end; number++ {
		_, adopted := slices.BinarySearch(c.adopted, number)
		if !adopted || c.claimed[number] {
			continue
		}
		if c.closed {
			return false
		}
		if c.claimed == nil {
			c.claimed = map[uint32]bool{}
		}
		c.claimed[number] = true
	}
	return true
}

// claim notes that the put needs a place. If its stripes have been given up, they leave the store instead.
func (j *Journal) claim(ctx context.Context, store *stripe.Store, place stripe.Place) error {
	if place.Stream != stripe.Once || j.claims.add(store.Numbers(place)) {
		return nil
	}
	return j.DropUnclaimed(ctx, store)
}

// GiveUp ends the claiming, so that the nodes may free the stripes that have not been claimed by now.
// It is safe for concurrent use.
func (j *Journal) GiveUp() {
	j.claims.mu.Lock()
	defer j.claims.mu.Unlock()
	j.claims.closed = true
}

// Claimed returns the chunks of earlier attempts that the put needs. It returns nil before GiveUp, since the put
// may yet need any. It is safe for concurrent use.
func (j *Journal) Claimed(code *stripe.Code) *stripe.Set {
	j.claims.mu.Lock()
	defer j.claims.mu.Unlock()
	if !j.claims.closed {
		return nil
	}
	return j.chunksWhere(code, func(number uint32) bool { return j.claims.claimed[number] })
}

// DropUnclaimed calls GiveUp, and takes the stripes that were not claimed out of the store.
func (j *Journal) DropUnclaimed(ctx context.Context, store *stripe.Store) error {
	j.GiveUp()
	unclaimed := slices.DeleteFunc(slices.Clone(j.claims.adopted), func(number uint32) bool {
		return j.claims.claimed[number] // it no longer changes
	})
	return store.Discard(ctx, stripe.Once, unclaimed)
}
