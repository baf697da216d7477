package journal

import (
	"context"

	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/stripe"
)

// Chunks returns those that earlier attempts gave labels.
func (j *Journal) Chunks(code *stripe.Code) *stripe.Set {
	return j.chunksWhere(code, func(uint32) bool { return true })
}

func (j *Journal) chunksWhere(code *stripe.Code, wanted func(number uint32) bool) *stripe.Set {
	var chunks stripe.Set
	for line := range j.Earlier() {
		if len(line.Stripe) == 1 && wanted(uint32(line.Address)) && code.Check(&line.Stripe[0]) == nil {
			chunks.Add(&line.Stripe[0], code.Columns())
		}
	}
	return &chunks
}

// Resume takes up the earlier attempts' stripes that usable accepts, and the blobs that lie wholly in those.
// It reports whether there were any. From then on the journal notes which of them the log uses.
func (j *Journal) Resume(ctx context.Context, store *stripe.Store, log *bloblog.Log, usable func(*stripe.Stripe) bool) (resumed bool, err error) {
	var next uint64
	for line := range j.Earlier() {
		if len(line.Stripe) != 1 {
			_, end := store.Numbers(line.Place())
			next = max(next, end)
			continue
		}
		if next = max(next, line.Address+1); store.Code().Check(&line.Stripe[0]) != nil || !usable(&line.Stripe[0]) {
			continue
		}
		// A lost page of the table must not stop the put that is to mend it.
		if err := store.Adopt(ctx, uint32(line.Address), line.Stripe[0]); err == nil {
			resumed = true
			j.claims.adopted = append(j.claims.adopted, uint32(line.Address))
		} else if !stripe.IsFinal(err) {
			return false, err
		}
	}
	// A number that the journal has used must never come to mean other bytes.
	if err := store.SkipTo(ctx, uint32(next)); err != nil {
		return false, err
	}
	for line := range j.Earlier() {
		if len(line.Stripe) == 0 && resumed {
			if err := log.Adopt(ctx, line.ID, line.Place()); err != nil {
				return false, err
			}
		}
	}
	if resumed {
		log.Claim = func(ctx context.Context, place stripe.Place) error { return j.claim(ctx, store, place) }
	}
	return resumed, nil
}
