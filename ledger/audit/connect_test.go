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

// A distant peer takes a while over its head, and over every other reply.
type distant struct {
	Peer
	tip, reply time.Duration
}

func (d distant) Tip(ctx context.Context) (ledger.Tip, error) {
	if !latest.Sleep(ctx, d.tip) {
		return ledger.Tip{}, ctx.Err()
	}
	return d.Peer.Tip(ctx)
}

func (d distant) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	if !latest.Sleep(ctx, d.reply) {
		return nil, ctx.Err()
	}
	return d.Peer.Claim(ctx, request)
}

func (d distant) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	if !latest.Sleep(ctx, d.reply) {
		return ledger.Openings{}, ctx.Err()
	}
	return d.Peer.Open(ctx, query)
}

func TestASlowPeerIsWaitedForWhileTheHeadIsInDoubt(t *testing.T) {
	old, current := foundedTale(), foundedTale().fork()
	current.Run(3)
	slow, never := distant{Peer: current.Chain, tip: 10 * time.Second}, distant{Peer: current.Chain, tip: time.Hour}
	for name, test := range map[string]struct {
		far   Peer
		now   time.Time
		known ledger.Commitment
		want  tale
		took  time.Duration
	}{
		"the head is due":             {far: slow, now: old.Now(), want: old, took: stragglerWait},
		"there is no clock":           {far: slow, want: old, took: stragglerWait},
		"the head is old":             {far: slow, now: current.Now(), want: current, took: slow.tip},
		"the head is dated ahead":     {far: slow, now: old.Now().Add(-time.Hour), want: current, took: slow.tip},
		"a longer one was seen":       {far: slow, known: current.Head().Commitment, want: current, took: slow.tip},
		"the other peer does not say": {far: never, now: current.Now(), want: old, took: doubtWait},
	} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			reader, err := NewReaderAt(t.Context(), old.Genesis, []Peer{old.Chain, test.far}, test.now, test.known)
			if err != nil || reader.Head().Size != test.want.State.Size() || time.Since(began) != test.took {
				t.Errorf("%s: %v after %v", name, err, time.Since(began))
			}
		})
	}
	synctest.Test(t, func(t *testing.T) {
		report, err := Run(t.Context(), old.Genesis, old.receipt, []Peer{old.Chain, slow}, current.Now(), options(quickly))
		if err != nil || report.Head.Size != current.State.Size() {
			t.Errorf("an audit: %v, %v", report, err)
		}
	})
}

func TestAPeerThatWasLateStillExposesALiar(t *testing.T) {
	c, receipt := storedOn(sim.NewFormat1Genesis())
	c.Run(3)
	denier := liar{Chain: c, claim: func(ledger.Claim) ledger.Claim { return nil }}
	late := distant{Peer: c, tip: time.Minute}
	synctest.Test(t, func(t *testing.T) {
		reader := must.Get(NewReaderAt(t.Context(), c.Genesis, []Peer{denier, late}, c.Now()))
		if volume, err := reader.Volume(t.Context(), receipt.Volume, nil); err != nil || volume.Newest == nil {
			t.Errorf("%+v, %v", volume, err)
		}
	})
}

func TestAPeerThatIsGoneCostsALookupLittle(t *testing.T) {
	inEachFormat(t, func(t *testing.T, g *ledger.Genesis) {
		c, receipt := storedOn(g)
		// Only a tallied head shows that a volume is unknown without a second peer.
		unknown := claimWait
		if c.Head().Tallied() {
			unknown = 0
		}
		for id, want := range map[ledger.VolumeID]time.Duration{receipt.Volume: 0, sim.Volume("unknown"): unknown} {
			synctest.Test(t, func(t *testing.T) {
				reader, began := must.Get(NewReader(t.Context(), c.Genesis, []Peer{c, distant{c, time.Hour, time.Hour}})), time.Now()
				if _, err := reader.Volume(t.Context(), id, nil); err != nil || time.Since(began) != want {
					t.Errorf("%v after %v, not %v", err, time.Since(began), want)
				}
			})
		}
	})
}
