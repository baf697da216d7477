package client_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

var errBrokenOff = errors.New("the peer has stopped answering")

// A tiringPeer answers only so many queries.
type tiringPeer struct {
	audit.Peer
	left *atomic.Int64
}

func (p tiringPeer) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	if p.left.Add(-1) < 0 {
		return ledger.Openings{}, errBrokenOff
	}
	return p.Peer.Open(ctx, query)
}

func TestLookupFailsIfTheListOfLockedVersionsBreaksOff(t *testing.T) {
	s, ctx := newTheft(t, 0), t.Context()
	s.signJunk()
	d := s.owner.Dealer()
	want := must(d.Stored(ctx, "diary"))
	peer := tiringPeer{Peer: must(d.Peers(ctx))[0], left: new(atomic.Int64)}
	s.await("the peer has the junk", func() bool { return must(peer.Tip(ctx)).Last.Number >= want.Newest.Admitted })
	for answers := range int64(100) {
		peer.left.Store(100)
		reader := must(audit.NewReader(ctx, d.Genesis, []audit.Peer{peer}))
		peer.left.Store(answers)
		got, err := d.LookupWith(ctx, reader, want.ID, memory.Record{})
		if err != nil {
			continue
		}
		if got.Unreadable != nil || got.Root.Summary != want.Root.Summary {
			t.Errorf("after %d answers: %+v, %v", answers, got.Root.Summary, got.Unreadable)
		}
		return
	}
	t.Error("no lookup succeeded")
}
