package audit

import (
	"errors"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

type checker func([]ledger.Statement) []error

func (c checker) VerifyProofs(statements []ledger.Statement) []error { return c(statements) }

func TestAProofCheckerGetsEveryProofAndIsBelieved(t *testing.T) {
	g := sim.NewGenesis()
	chain := sim.New(g)
	chain.Admit(chain.Update("v", 99, holdings{"a": sim.Extent("a", 1), "b": sim.Extent("b", 1)}))
	receipt := chain.Receipt("v")
	chain.Run(4)
	file := must.Get(Run(t.Context(), g, receipt, []Peer{chain}, chain.Now(), options(func(o *Options) { o.Certify = true }))).Certificate
	for name, audit := range map[string]func(Options) (*Report, error){
		"live":        func(o Options) (*Report, error) { return Run(t.Context(), g, receipt, []Peer{chain}, chain.Now(), o) },
		"certificate": func(o Options) (*Report, error) { return Verify(g, file, chain.Now(), o) },
	} {
		with := func(change func([]error) []error) (seen int, err error) {
			_, err = audit(options(func(o *Options) {
				o.Proofs = checker(func(statements []ledger.Statement) []error {
					seen += len(statements)
					return change(ledger.VerifyProofs(statements, 1))
				})
			}))
			return seen, err
		}
		if seen, err := with(func(errs []error) []error { return errs }); seen != 8 || err != nil {
			t.Errorf("%s: %d proofs, %v", name, seen, err)
		}
		if _, err := with(func(errs []error) []error { return errs[1:] }); err == nil {
			t.Errorf("%s passed with a proof unchecked", name)
		}
		for bad := range 8 {
			if _, err := with(func(errs []error) []error { errs[bad] = errors.New("false"); return errs }); !errors.Is(err, ledger.RuleProof) {
				t.Errorf("%s, proof %d: %v", name, bad, err)
			}
		}
	}
}
