package audit

import (
	"context"
	"errors"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/tree"
)

type holdings = map[string]ledger.Labels

// stored returns a ledger on which nodes a and b hold volume v from slot 1 on,
// among other deals, and the receipt from that moment.
func stored() (*sim.Chain, *ledger.Receipt) { return storedOn(sim.NewGenesis()) }

func storedOn(g *ledger.Genesis) (*sim.Chain, *ledger.Receipt) {
	c := sim.New(g)
	c.Admit(
		c.Update("v", 9999, holdings{"a": sim.Extent("a", 2), "b": sim.Extent("b", 2)}),
		c.Update("other", 9999, holdings{"a": sim.Extent("o", 1)}),
	)
	return c, c.Receipt("v")
}

// inEachFormat runs a test once for each format of a ledger.
func inEachFormat(t *testing.T, test func(*testing.T, *ledger.Genesis)) {
	t.Run("format 1", func(t *testing.T) { test(t, sim.NewFormat1Genesis()) })
	t.Run("format 2", func(t *testing.T) { test(t, sim.NewGenesis()) })
}

func options(changes ...func(*Options)) Options {
	o := DefaultOptions()
	o.Random = tree.Hash{1}
	for _, change := range changes {
		change(&o)
	}
	return o
}

func samples(n uint32) func(*Options) { return func(o *Options) { o.Samples = n } }

func between(from, to uint64) func(*Options) {
	return func(o *Options) { o.From, o.To = AtSlot(from), AtSlot(to) }
}

func certified(o *Options) { o.Certify = true }

func mustRun(t *testing.T, c *sim.Chain, receipt *ledger.Receipt, changes ...func(*Options)) *Report {
	t.Helper()
	report, err := runAnyFormat(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(changes...))
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func dealOf(t testing.TB, report *Report, provider string) DealReport {
	t.Helper()
	for _, deal := range report.Deals {
		if deal.Provider == sim.ID(provider) {
			return deal
		}
	}
	t.Fatalf("the report has no deal with %s", provider)
	return DealReport{}
}

func wantRule(t *testing.T, err error, rule ledger.Rule) {
	t.Helper()
	if !errors.Is(err, rule) {
		t.Fatalf("got %v, want an error that %v", err, rule)
	}
}

// A liar serves a valid ledger, but edits requests and replies.
type liar struct {
	*sim.Chain
	request  func(*ledger.ClaimRequest)
	claim    func(ledger.Claim) ledger.Claim
	query    func(*ledger.Query) error
	openings func(ledger.Query, *ledger.Openings)
}

func (l liar) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	if l.request != nil {
		l.request(&request)
	}
	claim, err := l.Chain.Claim(ctx, request)
	if l.claim != nil {
		claim = l.claim(claim)
	}
	return claim, err
}

func (l liar) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	query.Wants = append([]ledger.Want(nil), query.Wants...)
	if l.query != nil {
		if err := l.query(&query); err != nil {
			return ledger.Openings{}, err
		}
	}
	openings, err := l.Chain.Open(ctx, query)
	if l.openings != nil {
		l.openings(query, &openings)
	}
	return openings, err
}

// editDeal changes the claim about the deal with one storage node.
func editDeal(provider string, edit func(*ledger.DealClaim)) func(ledger.Claim) ledger.Claim {
	return func(claim ledger.Claim) ledger.Claim {
		for i := range claim {
			if claim[i].Revisions[0].Revision.Terms.Provider == sim.ID(provider) {
				edit(&claim[i])
			}
		}
		return claim
	}
}

func sampling(query ledger.Query) bool { return len(query.Wants) > 0 && query.Wants[0].Work > 0 }

func decoded(file []byte) certificate {
	c, _, err := decodeCertificate(file)
	return must.Get(c, err)
}
