package solo

import (
	"context"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/timing"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/proofs/delay"
	"github.com/storna/storna/proofs/tree"
)

// calibrate sets the steps that fill the plan's share of a round, after reading for one answer.
func (p *preparing) calibrate(ctx context.Context, reading time.Duration) error {
	t := &p.kit.Terms
	if round := time.Duration(t.Round); 2*reading > round {
		return fault.Inputf("one answer takes %s here, which must be small beside a round, and t' + 2δT < t leaves a round only %s; raise --every or lower --slack",
			units.Duration(reading), units.Duration(round))
	}
	if slack := time.Duration(t.Slack); 2*reading > slack {
		return fault.Inputf("one answer takes %s here, and the last must fit well within the slack of %s; raise --slack", units.Duration(reading), units.Duration(slack))
	}
	sample, took, sequential, err := p.pace(ctx)
	if err != nil {
		return err
	}
	budget := max(p.Work*float64(t.Round)-float64(reading), 0)
	t.Steps = max(1, uint64(budget/float64(took)*float64(sample)))
	t.Busy, t.Forced = uint64(budget)+uint64(reading), uint64(budget*min(1, float64(sequential)/float64(took)))
	return nil
}

// pace times a sample of steps: all of their work, and the part that cannot be done in parallel.
func (p *preparing) pace(ctx context.Context) (steps uint64, took, sequential time.Duration, err error) {
	const runs = 5
	// A longer round affords a longer sample, in which a witness takes nearer its true share.
	scale := min(max(p.kit.Terms.Round/uint64(time.Second), 1), 20)
	leaves, squarings := 200*scale, 30_000*scale
	if p.Scheme == Storna {
		took, err = timing.Median(runs, func() error {
			_, _, err := workOf(leaves).Prove(ctx, tree.Hash{})
			return err
		})
		return leaves, took, took, err
	}
	function, err := delay.New(p.kit.Terms.Modulus, squarings)
	if err != nil {
		return 0, 0, 0, err
	}
	sequential, err = timing.Median(runs, func() error {
		_, err := function.Eval(ctx, tree.Hash{})
		return err
	})
	if took = sequential; err == nil && p.Scheme == Basic {
		took, err = timing.Median(runs, func() error {
			_, _, err := function.Prove(ctx, tree.Hash{})
			return err
		})
	}
	return squarings, took, sequential, err
}
