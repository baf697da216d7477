package audit

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// readings returns each question that a reader answers about a tale's volume.
func readings(l tale) map[string]func(context.Context, *Reader) error {
	id := l.receipt.Volume
	return map[string]func(context.Context, *Reader) error{
		"Volume":  func(ctx context.Context, r *Reader) error { _, err := r.Volume(ctx, id, nil); return err },
		"Ended":   func(ctx context.Context, r *Reader) error { _, err := r.Ended(ctx, id, nil); return err },
		"Anchor":  func(ctx context.Context, r *Reader) error { _, _, err := r.Anchor(ctx, id); return err },
		"Outages": func(ctx context.Context, r *Reader) error { _, err := r.Outages(ctx, id); return err },
		"Locked": func(ctx context.Context, r *Reader) error {
			return r.Locked(ctx, id, func(ledger.Update, ledger.Header) {})
		},
		"updates": func(ctx context.Context, r *Reader) error { _, err := r.updates(ctx, id, 1, 0); return err },
	}
}

func readerOver(l tale, peers ...Peer) *Reader {
	return &Reader{newVerifier(l.Genesis, l.Head(), peers)}
}

func TestPeersThatTrickleDoNotHoldUpAReading(t *testing.T) {
	l := foundedTale()
	trickling := distant{Peer: l.Chain, reply: time.Hour}
	for name, read := range readings(l) {
		synctest.Test(t, func(t *testing.T) {
			began, reader := time.Now(), readerOver(l, trickling, trickling, l.Chain)
			for range 2 { // the second begins with the peer that served
				if err := read(t.Context(), reader); err != nil || time.Since(began) != 5*hedgeWait {
					t.Errorf("%s: %v after %v", name, err, time.Since(began))
				}
			}
		})
	}
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		_, err := NewReader(t.Context(), l.Genesis, []Peer{trickling, distant{Peer: l.Chain, tip: time.Second}}, l.receipt.Head)
		if err != nil || time.Since(began) != time.Second+hedgeWait {
			t.Errorf("checking the head: %v after %v", err, time.Since(began))
		}
	})
}

func TestASlowLinkCompletesEveryReading(t *testing.T) {
	l := foundedTale()
	slow, refusing := distant{Peer: l.Chain, reply: 5 * hedgeWait}, liar{Chain: l.Chain, query: func(*ledger.Query) error { return errSilent }}
	for name, read := range readings(l) {
		synctest.Test(t, func(t *testing.T) {
			took := func(peers ...Peer) time.Duration {
				began := time.Now()
				if err := read(t.Context(), readerOver(l, peers...)); err != nil {
					t.Errorf("%s: %v", name, err)
				}
				return time.Since(began)
			}
			if alone, rivalled := took(slow), took(slow, refusing, slow); rivalled != alone {
				t.Errorf("%s: %v with rivals, %v alone", name, rivalled, alone)
			}
			// Rivals get longer and longer, until one is enough for the link.
			if behind := took(distant{Peer: l.Chain, reply: 24 * time.Hour}, slow); behind > 3*time.Hour {
				t.Errorf("%s: %v behind a peer that trickles", name, behind)
			}
		})
	}
}

func TestASecondClaimThatTricklesIsGivenUp(t *testing.T) {
	c, receipt := storedOn(sim.NewFormat1Genesis())
	synctest.Test(t, func(t *testing.T) {
		began, reader := time.Now(), readerOver(tale{c, receipt}, c, distant{Peer: c, reply: time.Hour})
		if volume := must.Get(reader.Volume(t.Context(), receipt.Volume, nil)); volume.Version() != 1 || time.Since(began) != claimWait {
			t.Errorf("version %d after %v", volume.Version(), time.Since(began))
		}
	})
}

func TestAQuickLiarDoesNotOutrunASlowHonestPeer(t *testing.T) {
	c := sim.New(sim.NewFormat1Genesis())
	c.Admit(c.Update("v", 2, shares("a")))
	c.Run(5)
	c.Admit(c.Update("v", 9999, shares("b")))
	c.Run(1)
	l, slow := tale{c, c.Receipt("v")}, distant{Peer: c, reply: 2 * hedgeWait}
	for name, lie := range map[string]func(ledger.Claim) ledger.Claim{
		"no volume": func(ledger.Claim) ledger.Claim { return nil }, "one that ended": without("b"), "one with no past": without("a"),
	} {
		quick := liar{Chain: c, claim: lie}
		late := latePeer{distant{c, 2 * stragglerWait, slow.reply}}
		for _, peers := range [][]Peer{{quick, slow}, {slow, quick}, {quick, late}, {quick, quick, quick, slow}} {
			synctest.Test(t, func(t *testing.T) {
				volume := must.Get(readerOver(l, peers...).Volume(t.Context(), l.receipt.Volume, nil))
				if ended := must.Get(readerOver(l, peers...).Ended(t.Context(), l.receipt.Volume, nil)); volume.Version() != 2 || len(ended) != 1 {
					t.Errorf("%s: version %d, with %d ended deals", name, volume.Version(), len(ended))
				}
			})
		}
	}
}

// A sharing peer is behind a link that carries a second's worth for one reply at a time.
type sharing struct {
	Peer
	link chan struct{}
}

func (s sharing) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	for range 120 {
		s.link <- struct{}{}
		carried := latest.Sleep(ctx, time.Second)
		if <-s.link; !carried {
			return ledger.Openings{}, ctx.Err()
		}
	}
	return s.Peer.Open(ctx, query)
}

func TestRivalsLeaveMostOfASlowLinkToTheFirstReading(t *testing.T) {
	l := foundedTale()
	synctest.Test(t, func(t *testing.T) {
		peer := sharing{l.Chain, make(chan struct{}, 1)}
		took := func(peers ...Peer) time.Duration {
			began := time.Now()
			must.Get(readerOver(l, peers...).Volume(t.Context(), l.receipt.Volume, nil))
			return time.Since(began)
		}
		if alone, rivalled := took(peer), took(peer, peer, peer); rivalled > alone*5/4 {
			t.Errorf("%v with rivals, %v alone", rivalled, alone)
		}
	})
}
