package client

import (
	"context"
	"iter"
)

// Follow yields the volume's history anew whenever the volume has changed, until ctx ends. It works for a shared volume too.
// It looks at the ledger about once a slot, and asks the storage nodes nothing while the volume stays as it was.
//
// Each look that fails yields an error, and Follow goes on. The first good look after that yields a history, changed or not.
// The error matches ErrUnknownVolume for as long as the volume is gone.
func (h *History) Follow(ctx context.Context) iter.Seq2[*History, error] {
	return func(yield func(*History, error) bool) {
		known := h
		for next, err := range h.opened.Follow(ctx) {
			var news *History
			if err == nil {
				if next != known.opened {
					known = &History{h.client, next}
				}
				news = known
			}
			if !yield(news, err) {
				return
			}
		}
	}
}
