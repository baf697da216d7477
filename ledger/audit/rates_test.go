package audit

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"math"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/tree"
)

func wantRate(t *testing.T, caught, trials int, want float64) {
	t.Helper()
	expected := float64(trials) * want
	if math.Abs(float64(caught)-expected) > 3*math.Sqrt(expected*(1-want)) {
		t.Errorf("caught %d times in %d; expected %.0f", caught, trials, expected)
	}
}

// A ledger with a share of false slots fails c samples with probability 1 - (1 - share)^c.
func TestFalseSlotsAreCaughtAtTheStatedRate(t *testing.T) {
	c := sim.New(sim.NewGenesis())
	c.Admit(c.Update("v", 9999, holdings{"a": sim.Extent("a", 1)}))
	receipt := c.Receipt("v")
	for range 20 {
		c.Run(5)
		cheat(c, 1, func(s *ledger.Slot) { s.Entries[0].Proof = c.Slots[1].Entries[0].Proof })
		c.Run(4)
	}
	const trials = 150
	caught := 0
	for trial := range trials {
		_, err := Run(t.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(samples(7), func(o *Options) { o.Random = tree.Hash{1, byte(trial)} }))
		if errors.Is(err, ledger.RuleProof) {
			caught++
		} else if err != nil {
			t.Fatal(err)
		}
	}
	wantRate(t, caught, trials, 1-math.Pow(0.9, 7))
}

// Work with a share of its leaves skipped fails k openings with probability 1 - (1 - share)^k.
func TestSkippedWorkIsCaughtAtTheStatedRate(t *testing.T) {
	const trials = 400
	params := poet.Params{Leaves: 200, ChainLength: 1, Openings: 8}
	byNode, byClient := 0, 0
	for trial := range uint64(trials) {
		seed, nodes := tree.Leaf(digest.Uint64(trial)), map[tree.Node]tree.Hash{}
		var frontier tree.Frontier
		for j := range params.Leaves {
			before, leaf := frontier.Root(), tree.Hash{}
			if j%10 > 0 {
				start := digest.Sum("work-leaf", seed[:], digest.Uint64(j), before[:])
				end := sha256.Sum256(start[:])
				leaf = tree.Leaf(end[:])
			}
			frontier = frontier.Append(leaf, func(n tree.Node, h tree.Hash) { nodes[n] = h })
		}
		root := frontier.Root()
		indexes := digest.NewStream("work-openings", seed[:], root[:]).Distinct(params.Openings, params.Leaves)
		var proof poet.Proof
		proof.Path, _ = tree.Prove(params.Leaves, indexes, func(n tree.Node) (tree.Hash, error) { return nodes[n], nil })
		for _, index := range indexes {
			proof.Leaves = append(proof.Leaves, nodes[tree.Node{Index: index}])
		}
		if params.Verify(seed, root, proof) != nil {
			byNode++
		}
		opening := int(trial % 8)
		if path, _ := params.Narrow(seed, root, proof, opening); params.VerifyOpening(seed, root, opening, path) != nil {
			byClient++
		}
	}
	wantRate(t, byNode, trials, 1-math.Pow(0.9, 8))
	wantRate(t, byClient, trials, 0.1)
}

func FuzzCertificate(f *testing.F) {
	c, receipt := storedOn(sim.NewFormat1Genesis())
	c.Run(2, "a")
	c.Run(2)
	report, err := runAnyFormat(f.Context(), c.Genesis, receipt, []Peer{c}, c.Now(), options(certified))
	if err != nil {
		f.Fatal(err)
	}
	whole := decoded(report.Certificate)
	f.Add(codec.Encode(whole))
	header, _ := c.Open(f.Context(), ledger.Query{Size: 5, Wants: []ledger.Want{{Slot: 1}, {Slot: 3}}})
	whole.Headers = append(whole.Headers, header)
	f.Add(codec.Encode(whole))
	f.Fuzz(func(t *testing.T, body []byte) {
		made, err := codec.Decode[certificate](body)
		if err != nil {
			return
		}
		if !bytes.Equal(codec.Encode(made), body) {
			t.Fatal("it encodes differently")
		}
		got, err := Verify(c.Genesis, must.Get(made.encode()), c.Now(), options())
		if err == nil && dealOf(t, got, "a").Proven > 2 {
			t.Fatal("it proves slots that were missed")
		}
	})
}
