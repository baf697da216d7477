package audit

import (
	"context"
	"errors"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

// amendAnyway has the time nodes admit the admin's first amendment, whatever it says.
func amendAnyway(c *sim.Chain, change func(*ledger.Amendment)) {
	contents := c.Contents()
	contents.Amendments = []ledger.Amendment{c.Amendment(c.Genesis.WorkLeaves)}
	change(&contents.Amendments[0])
	contents.Amendments[0].Sign(c.Genesis.ID(), sim.Key("admin"))
	c.PushAs(c.State.Seal(contents), c.State.WithHistory(contents.Amendments, nil))
}

func TestHeadersAreHeldToTheTipsAmendments(t *testing.T) {
	for name, spoil := range map[string]func(*sim.Chain){
		"admitted after its slot": func(c *sim.Chain) { amendAnyway(c, func(a *ledger.Amendment) { a.Slot = 2 }) },
		"taken back": func(c *sim.Chain) {
			amendAnyway(c, func(a *ledger.Amendment) { a.Slot = 99 })
			cheat(c, 1, func(s *ledger.Slot) { s.Outline.Header.Amended, s.Outline.Header.Amendment = 0, tree.Hash{} })
		},
		"another one": func(c *sim.Chain) {
			c.Amend(c.Genesis.WorkLeaves)
			cheat(c, 1, func(s *ledger.Slot) { s.Outline.Header.Amendment[0]++ })
		},
	} {
		l := youngTale()
		l.Run(2)
		spoil(l.Chain)
		l.Run(1)
		_, err := l.audit(l)
		wantRefusal(t, name, err, ledger.RuleAmendment)
	}
}

func TestASampleMustShowTheAmendedWork(t *testing.T) {
	l := youngTale()
	l.Amend(40)
	cheat(l.Chain, 1, func(s *ledger.Slot) {
		s.Outline.Header.Work, s.Work, _ = l.Genesis.Work().Prove(t.Context(), l.State.Seed())
	})
	// The peer opens the work by the genesis, as it was done.
	unamended := l.Fork()
	unamended.State = l.State.WithHistory(nil, nil)
	_, err := l.audit(stale{unamended, l.Head().Tip})
	wantRule(t, err, ledger.RuleWork)
}

func TestANewerFormatIsNoFalseEvidence(t *testing.T) {
	l := youngTale()
	amendAnyway(l.Chain, func(a *ledger.Amendment) { a.Format++ })
	_, live := l.audit(l)
	_, offline := l.verify(certificate{Subject: subject{Receipt: *l.receipt, Tip: must.Get(l.Tip(t.Context()))}})
	for _, err := range []error{live, offline} {
		if !errors.Is(err, codec.ErrNewer) || !errors.Is(err, fault.ErrInput) || errors.As(err, new(ledger.Rule)) {
			t.Error(err)
		}
	}
}

// A stale peer shows another tip than its ledger's own.
type stale struct {
	*sim.Chain
	tip ledger.Tip
}

func (s stale) Tip(context.Context) (ledger.Tip, error) { return s.tip, nil }
