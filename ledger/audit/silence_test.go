package audit

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// A lapsing peer leaves one request for evidence unanswered: the one that takes its count to zero.
type lapsing struct {
	Peer
	left *atomic.Int64
}

func (p lapsing) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	if p.left.Add(-1) == 0 {
		return nil, errSilent
	}
	return p.Peer.Claim(ctx, request)
}

func (p lapsing) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	if p.left.Add(-1) == 0 {
		return ledger.Openings{}, errSilent
	}
	return p.Peer.Open(ctx, query)
}

// wantEachSilenceReported leaves each request of an audit unanswered in turn.
func wantEachSilenceReported(t *testing.T, c *sim.Chain, receipt *ledger.Receipt, changes ...func(*Options)) {
	t.Helper()
	for request := int64(1); ; request++ {
		left := new(atomic.Int64)
		left.Store(request)
		_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{lapsing{c, left}}, c.Now(), options(changes...))
		if left.Load() > 0 {
			if err != nil || request == 1 {
				t.Fatalf("with all %d requests answered: %v", request-1, err)
			}
			return
		}
		if !errors.Is(err, errSilent) || errors.As(err, new(ledger.Rule)) {
			t.Errorf("request %d: %v", request, err)
		}
	}
}

func TestSilenceGivesNoVerdictAndBlamesNobody(t *testing.T) {
	for format := uint64(1); format <= ledger.NewestFormat; format++ {
		t.Run(fmt.Sprint("format ", format), func(t *testing.T) {
			c := ledgerOf(format)
			c.Admit(c.Update("v", 3, shares("a")))
			c.Run(6)
			c.Admit(c.Update("v", 9999, shares("a")))
			anew := c.Receipt("v")
			c.Run(20)
			c.Stall(9)
			c.Run(20)
			wantEachSilenceReported(t, c, anew, samples(1), certified)
			wantEachSilenceReported(t, c, anew, samples(1), func(o *Options) { o.To = AtTime(c.Slots[12].Outline.Header.Time()) })
		})
	}
}

func TestSilenceOnAnyBatchOfAFullAudit(t *testing.T) {
	c, receipt := single()
	c.Run(ledger.MaxWants + 1)
	peer := liar{Chain: c, query: func(q *ledger.Query) error {
		if sampling(*q) && q.Wants[0].Slot == 1 {
			return errSilent
		}
		return nil
	}}
	if _, err := Run(t.Context(), c.Genesis, receipt, []Peer{peer}, c.Now(), options(samples(2*ledger.MaxWants))); !errors.Is(err, ErrUnopened) {
		t.Error(err)
	}
}

func TestNoPeerIsAskedAboutAnEmptyLedger(t *testing.T) {
	c, left := ledgerOf(1), new(atomic.Int64)
	bare := &ledger.Receipt{Network: c.Genesis.ID(), Volume: sim.Volume("v")}
	_, err := runAnyFormat(t.Context(), c.Genesis, bare, []Peer{lapsing{c, left}, lapsing{c, left}}, c.Now(), options())
	if err == nil || !strings.Contains(err.Error(), "has not admitted") || left.Load() != 0 {
		t.Errorf("%d requests: %v", -left.Load(), err)
	}
}

func TestAHeadThatCannotBeComparedIsNoFork(t *testing.T) {
	c, receipt := stored()
	behind := c.Fork()
	c.Run(3)
	silent := func(*ledger.Query) error { return errSilent }
	_, err := Run(t.Context(), c.Genesis, receipt, []Peer{liar{Chain: c, query: silent}, liar{Chain: behind, query: silent}}, c.Now(), options())
	if !errors.Is(err, errSilent) || errors.Is(err, ledger.RuleHistory) {
		t.Error(err)
	}
}
