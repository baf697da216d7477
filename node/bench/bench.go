// Package bench measures this machine at the default parameters. Each figure
// comes with a baseline from the same run, a plain use of the same libraries.
package bench

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A Figure is a rate and its baseline's.
type Figure struct {
	Value    float64 `json:"value"`
	Baseline float64 `json:"baseline"`
	Unit     string  `json:"unit"`
}

// A Benchmark is one thing to measure.
type Benchmark struct {
	Name, What, Against string
	unit                string
	prepare             func(*fixture) (own, baseline trial)
}

// A trial does some work, on that many cores or on all if 0, and returns how much in the benchmark's unit.
type trial struct {
	cores int
	run   func() (float64, error)
}

// All lists the benchmarks.
func All() []Benchmark {
	return []Benchmark{
		{"poet", "chained hashes, tree included", "SHA-256 blocks of a long stream", "Mhash/s", (*fixture).poet},
		{"tag", "tagging on all cores", "plain tagging on one", "MB/s", (*fixture).tag},
		{"prove", "proofs on one core", "plain proofs", "proofs/s", (*fixture).prove},
		{"intake", "answers verified on one core", "plain verifying of each alone", "answers/s", (*fixture).intake},
		{"audit", "150-sample audits of a 1 GiB deal", "150 plain verifications in turn", "audits/s", (*fixture).audit},
	}
}

// Run measures for about the given time, after its set-up. The two sides take
// turns and each reports its median, so that a busy moment hits both alike.
// It changes GOMAXPROCS while it runs.
func (b Benchmark) Run(ctx context.Context, d time.Duration) (Figure, error) {
	own, baseline := b.prepare(newFixture(ctx))
	var rates [2][]float64
	for began := time.Now(); len(rates[0]) == 0 || time.Since(began) < d; {
		for side, t := range []trial{own, baseline} {
			rate, err := t.rate()
			if err = errors.Join(err, ctx.Err()); err != nil {
				return Figure{}, fmt.Errorf("%s: %w", b.Name, err)
			}
			rates[side] = append(rates[side], rate)
		}
	}
	median := func(rates []float64) float64 { return slices.Sorted(slices.Values(rates))[len(rates)/2] }
	return Figure{median(rates[0]), median(rates[1]), b.unit}, nil
}

func (t trial) rate() (float64, error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(t.cores))
	began := time.Now()
	amount, err := t.run()
	return amount / time.Since(began).Seconds(), err
}

const (
	challenged = 64
	gibChunks  = 1 << 30 / por.ChunkSize
)

// A fixture is one challenge's worth of full chunks.
type fixture struct {
	ctx    context.Context
	plain  *plain
	labels ledger.Labels
	list   []por.Label
	chunks [][]byte
}

func newFixture(ctx context.Context) *fixture {
	f := &fixture{ctx: ctx, plain: newPlain(), labels: ledgertest.Extent("bench", challenged)}
	f.list = slices.Collect(f.labels.All())
	for range challenged {
		chunk := make([]byte, por.ChunkSize)
		rand.Read(chunk)
		f.chunks = append(f.chunks, chunk)
	}
	return f
}

func (f *fixture) poet() (own, baseline trial) {
	params := poet.Params{Leaves: 512, ChainLength: 4096, Openings: 128}
	millions := float64(params.Leaves) * float64(params.ChainLength) / 1e6
	own.run = func() (float64, error) {
		_, _, err := params.Prove(f.ctx, tree.Hash{})
		return millions, err
	}
	baseline.run = func() (float64, error) {
		// One buffer that stays in the cache, so that this is the hash's limit and not the memory's.
		hash := sha256.New()
		for range int(params.Leaves) * int(params.ChainLength) * sha256.BlockSize / por.ChunkSize {
			hash.Write(f.chunks[0])
		}
		return millions, nil
	}
	return own, baseline
}

func (f *fixture) plainTags() (tags []bls.G1Affine) {
	for i, label := range f.list {
		tags = append(tags, f.plain.tag(label, f.chunks[i]))
	}
	return tags
}

func (f *fixture) tag() (own, baseline trial) {
	// A put tags the chunks of a stripe together, which are six at 4+2.
	const megabytes, stripes, columns = challenged * por.ChunkSize / 1e6, 128, 6
	own.run = func() (float64, error) {
		return stripes * columns * por.ChunkSize / 1e6, parallel.First(parallel.Try(stripes, 0, func(i int) error {
			first := i % (challenged / columns) * columns
			_, err := ledgertest.TagKey().Tags(f.list[first:first+columns], f.chunks[first:first+columns])
			return err
		}))
	}
	return own, trial{1, func() (float64, error) { return megabytes * float64(len(f.plainTags())) / challenged, nil }}
}

func (f *fixture) prove() (own, baseline trial) {
	var tags []por.Tag
	for i, label := range f.list {
		tags = append(tags, must.Get(ledgertest.TagKey().Tag(label, f.chunks[i])))
	}
	own = trial{1, func() (float64, error) {
		_, err := por.Prove(ledgertest.Powers(), por.NewChallenge(tree.Hash{}, f.labels, challenged), func(label por.Label) ([]byte, por.Tag, error) {
			return f.chunks[label.Offset], tags[label.Offset], nil
		})
		return 1, err
	}}
	plainTags := f.plainTags()
	return own, trial{1, func() (float64, error) {
		f.plain.prove(newPlainChallenge(f.list), f.chunks, plainTags)
		return 1, nil
	}}
}

// plainVerifying verifies one plain proof again and again, which costs what different ones would.
func (f *fixture) plainVerifying(count int, amount float64) trial {
	challenge := newPlainChallenge(f.list)
	proof := f.plain.prove(challenge, f.chunks, f.plainTags())
	return trial{1, func() (float64, error) {
		for range count {
			if !f.plain.verify(challenge, proof) {
				return 0, errors.New("the baseline's proof does not verify")
			}
		}
		return amount, nil
	}}
}

// intake is one storage node's answers for 32 volumes of one owner. No two share a label.
func (f *fixture) intake() (own, baseline trial) {
	const deals = 32
	chain := ledgertest.New(ledgertest.NewGenesis())
	var updates []ledger.Update
	for i := range deals {
		name := fmt.Sprint(i)
		updates = append(updates, chain.Update(name, 9, map[string]ledger.Labels{"a": ledgertest.Extent(name, gibChunks)}))
	}
	chain.Admit(updates...)
	answers := chain.Contents().Answers
	return trial{1, func() (float64, error) {
		var statements []ledger.Statement
		for _, deal := range chain.State.Deals() {
			statements = append(statements, deal.Statement(chain.Genesis, chain.State.Seed(), answers[deal.ID]))
		}
		return deals, parallel.First(ledger.VerifyProofs(statements, 1))
	}}, f.plainVerifying(deals, deals)
}

// auditOnce returns a function that audits a 1 GiB deal, tallies included, on a ledger of the newest format.
func (f *fixture) auditOnce() func() (*audit.Report, error) {
	g := ledgertest.NewGenesis()
	g.WorkLeaves, g.ChainLength, g.Openings = 8, 4096, 128
	chain := ledgertest.New(g)
	chain.Admit(chain.Update("v", 9999, map[string]ledger.Labels{"a": ledgertest.Extent("v", gibChunks)}))
	receipt := chain.Receipt("v")
	chain.Run(2 * audit.DefaultSamples)
	return func() (*audit.Report, error) {
		return audit.Run(f.ctx, g, receipt, []audit.Peer{chain}, chain.Now(), audit.DefaultOptions())
	}
}

func (f *fixture) audit() (own, baseline trial) {
	run := f.auditOnce()
	own.run = func() (float64, error) {
		_, err := run()
		return 1, err
	}
	return own, f.plainVerifying(audit.DefaultSamples, 1)
}
