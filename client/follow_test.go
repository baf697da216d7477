package client_test

import (
	"context"
	"iter"
	"testing"
	"time"

	"github.com/storna/storna/client"
)

func TestFollow(t *testing.T) {
	s := newScene(t)
	s.put("first")
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	reader := s.client(&s.secret)
	h := must(reader.History(ctx, "diary"))

	t.Run("a volume at rest yields nothing, and costs little", func(t *testing.T) {
		resting, stop := context.WithCancel(ctx)
		defer stop()
		const slots = 6
		go func() {
			defer stop()
			until := must(s.owner.Head(ctx)).Size + slots
			s.await("some slots pass", func() bool { return must(s.owner.Head(t.Context())).Size >= until })
		}()
		_, before := reader.Traffic()
		for next, err := range h.Follow(resting) {
			t.Errorf("it yielded %v, %v", next, err)
		}
		_, after := reader.Traffic()
		perSlot := (after - before) / slots
		t.Log("bytes received a slot:", perSlot)
		if perSlot > 20_000 {
			t.Error("that is too much")
		}
	})
	t.Run("a lock keeps listed what a thief drops", func(t *testing.T) {
		pull, stop := iter.Pull2(h.Follow(ctx))
		defer stop()
		next := func() *client.History {
			h, err, _ := pull()
			if h == nil {
				t.Fatal("no history came:", err)
			}
			return h
		}
		first := h.Snapshots()[0].ID
		must(s.owner.Lock(ctx, "diary", time.Hour))
		if next().Volume().LockSlot == 0 {
			t.Error("the lock is not seen")
		}
		s.steal()
		all := next().All()
		if len(all) != 2 || all[0].Info().ID != first {
			t.Errorf("%d snapshots are listed", len(all))
		}
	})
}
