package audit

import (
	"fmt"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// These tests are of the versions that a claim shows under format 1.
// summary_test.go and vouch_test.go have those of format 2.

// moved returns a ledger on which v lives on one node after another, and each later deal is opened as the last one closes.
func moved(nodes ...string) (*sim.Chain, *ledger.Receipt) {
	c := sim.New(sim.NewFormat1Genesis())
	c.Quorum = quorum.Quorum{Nodes: 2, Needed: 1}
	c.Admit(c.Update("v", 9999, shares("stays", nodes[0])))
	for i, node := range nodes[1:] {
		c.Run(3, "failed")
		c.Admit(c.Update("v", 9999, holdings{nodes[i]: nil, node: sim.Extent(node, 1)}))
	}
	c.Run(3)
	return c, c.Receipt("v")
}

func TestNoVersionOrDealCanBeLeftOut(t *testing.T) {
	c, receipt := moved("first", "failed", "middle", "last")
	whole := mustRun(t, c, receipt, certified)
	for _, hidden := range [][]string{{"first"}, {"failed"}, {"middle"}, {"failed", "middle"}} {
		hide := func(claim ledger.Claim) ledger.Claim {
			for _, node := range hidden {
				claim = without(node)(claim)
			}
			return claim
		}
		if _, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{liar{Chain: c, claim: hide}}, c.Now(), options()); err == nil {
			t.Errorf("a peer hid %s", hidden)
		}
		// Its maker can gather every opening that the shorter claim calls for.
		subject := decoded(whole.Certificate).Subject
		subject.Claim = hide(subject.Claim)
		if _, err := newVerifier(c.Genesis, c.Head(), []Peer{c}).establish(t.Context(), &subject, subject.random()); err == nil {
			t.Errorf("a certificate hid %s", hidden)
		}
	}
}

func TestAWholeLifeOfTheVolumeCannotBeLeftOut(t *testing.T) {
	c := sim.New(sim.NewFormat1Genesis())
	for _, node := range []string{"a", "b", "c"} {
		c.Admit(c.Update("v", c.State.Size()+2, shares(node)))
		c.Run(2, "a", "b")
	}
	for _, hidden := range []string{"a", "b"} {
		_, err := runAnyFormat(t.Context(), c.Genesis, c.Receipt("v"), []Peer{liar{Chain: c, claim: without(hidden)}}, c.Now(), options(between(0, 8)))
		wantRule(t, err, ledger.RuleClaim)
	}
}

// admitAnyway seals revisions that no node would admit, and goes on as if each were an update of its own.
func admitAnyway(c *sim.Chain, revisions ledger.Update) {
	slot := c.State.Seal(c.Contents())
	slot.Outline.Updates = []ledger.Update{revisions}
	slot.Commit()
	deals := slices.Clone(c.State.Deals())
	for i := range revisions {
		old := c.State.Deal(revisions[i].Terms.Deal(c.Genesis.ID()))
		deals = append(slices.DeleteFunc(deals, func(d *ledger.Deal) bool { return d == old }), must.Get(c.Genesis.Revise(old, &revisions[i], c.State.Size())))
	}
	slices.SortFunc(deals, func(a, b *ledger.Deal) int { return a.ID.Compare(b.ID) })
	c.PushAs(slot, ledger.RestoreState(c.Genesis, c.State.Frontier(), c.State.Last(), nil, deals, nil))
	c.Run(2)
}

func TestALedgerThatAdmitsPartOfAnUpdateIsRejected(t *testing.T) {
	attempt := func(c *sim.Chain) ledger.Update {
		return c.Update("v", 99, holdings{"a": sim.Extent("a2", 1), "b": sim.Extent("b2", 1), "c": sim.Extent("c2", 1)})
	}
	for name, test := range map[string]struct {
		revisions func(*sim.Chain) ledger.Update
		rule      ledger.Rule
	}{
		"one revision of three": {func(c *sim.Chain) ledger.Update { return attempt(c)[:1] }, ledger.RuleUpdate},
		"two attempts mixed":    {func(c *sim.Chain) ledger.Update { return append(attempt(c)[:1], attempt(c)[1:]...) }, ledger.RuleUpdate},
		"two versions mixed": {func(c *sim.Chain) ledger.Update {
			update := attempt(c)
			update[2].Terms.Version.Number++
			c.Sign(update)
			return update
		}, ledger.RuleUpdate},
		"too many deals": {func(c *sim.Chain) ledger.Update {
			var nodes []string
			for i := range ledger.MaxVolumeDeals - 2 {
				nodes = append(nodes, fmt.Sprint(i))
			}
			return c.Update("v", 99, shares(nodes...))
		}, ledger.RuleLimit},
	} {
		t.Run(name, func(t *testing.T) {
			c, receipt := codedOn(sim.NewFormat1Genesis(), twoOfThree, 99)
			admitAnyway(c, test.revisions(c))
			_, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options())
			wantRule(t, err, test.rule)
		})
	}
}
