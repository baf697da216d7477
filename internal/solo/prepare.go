package solo

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"hash/crc32"
	"io"
	"sync/atomic"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/timing"
	"github.com/storna/storna/proofs/compact"
	"github.com/storna/storna/proofs/delay"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// Defaults for a Plan.
const (
	DefaultWork   = 0.8
	DefaultAudits = 2
)

// A Plan is what the verifier asks for.
type Plan struct {
	Scheme         Scheme
	Term, Interval time.Duration
	// Slack is how late a proof may be. The default, a third of the interval,
	// makes a round no longer than that, so a prover that is killed can do one again.
	Slack time.Duration
	// Work is the share of each round that this machine would be busy for.
	Work float64
	// Audits is how many challenges Compact prepares.
	Audits   int
	Progress func(done, total uint64)
}

// Prepared is a file for each party. The verifier's must be kept from the prover.
type Prepared struct {
	Summary
	Verifier, Prover []byte
}

type preparing struct {
	Plan
	kit      kit
	record   record
	file     *stored
	trapdoor delay.Trapdoor
	done     atomic.Uint64
}

// Prepare tags or hashes the file at path, and turns the plan's times into steps
// at this machine's speed. The tag key and the modulus's factors are forgotten.
func Prepare(ctx context.Context, path string, plan Plan) (_ *Prepared, err error) {
	p := &preparing{Plan: plan}
	t := &p.kit.Terms
	switch err := cmp.Or(plan.Scheme.Check(), t.divide(plan.Term, plan.Interval, cmp.Or(plan.Slack, plan.Interval/3))); {
	case err != nil:
		return nil, err
	case !(plan.Work > 0 && plan.Work <= 1):
		return nil, fault.Inputf("--work is a share above 0, and at most 1")
	case plan.Audits < 1 || plan.Audits > MaxAudits:
		return nil, fault.Inputf("--audits must be 1 to %d", MaxAudits)
	}
	if p.file, err = openStored(path); err != nil {
		return nil, err
	}
	defer p.file.Close()
	t.Scheme, t.Size = plan.Scheme, p.file.size()
	rand.Read(t.Extent[:])
	if plan.Scheme != Storna {
		if p.trapdoor, err = delay.NewTrapdoor(); err != nil {
			return nil, err
		}
		t.Modulus = p.trapdoor.Modulus()
	}
	if plan.Scheme == Compact {
		err = p.rehearse(ctx)
	} else {
		err = p.tag(ctx)
	}
	if err = cmp.Or(err, p.file.checkUnchanged()); err != nil {
		return nil, err
	}
	p.record.Terms = *t
	return &Prepared{t.summary(t.Rounds), recordFile.Encode(p.record), kitFile.Encode(p.kit)}, nil
}

func (p *preparing) advance(bytes, total uint64) {
	if done := p.done.Add(bytes); p.Progress != nil {
		p.Progress(done, total)
	}
}

func (p *preparing) tag(ctx context.Context) error {
	var seed [32]byte
	rand.Read(seed[:])
	key, t, chunks := por.NewSecretKey(seed), &p.kit.Terms, int(chunksIn(p.file.size()))
	t.Key, p.kit.Powers, p.kit.Tags = key.Public().Bytes(), key.Powers().Bytes(), make([]byte, chunks*por.TagSize)
	const group = 64
	err := parallel.First(parallel.Try((chunks+group-1)/group, 0, func(g int) error {
		buffer := make([]byte, por.ChunkSize)
		for i := g * group; i < min(chunks, (g+1)*group) && ctx.Err() == nil; i++ {
			chunk, err := p.file.chunk(uint32(i), buffer)
			if err != nil {
				return err
			}
			tag, err := key.Tag(por.Label{Extent: t.Extent, Offset: uint32(i)}, chunk)
			if err != nil {
				return err
			}
			copy(p.kit.Tags[i*por.TagSize:], tag[:])
			p.advance(uint64(len(chunk)), t.Size)
		}
		return ctx.Err()
	}))
	if err != nil {
		return err
	}
	answer, err := p.kit.answering(p.file)
	if err != nil {
		return err
	}
	reading, err := timing.Median(3, func() error {
		_, err := answer(t.file().Challenge(tree.Hash{}))
		return err
	})
	if err != nil {
		return err
	}
	return p.calibrate(ctx, reading)
}

// inMemory is the largest file that Compact's set-up reads only once.
const inMemory = 256 << 20

// rehearse runs each of Compact's audits through the trapdoor.
func (p *preparing) rehearse(ctx context.Context) error {
	t, sum := &p.kit.Terms, crc32.New(castagnoli)
	reading, err := timing.Median(1, func() error {
		_, err := compact.Run(ctx, nil, tree.Hash{}, true, func(out io.Writer) error { return p.file.copy(ctx, io.MultiWriter(out, sum)) })
		return err
	})
	if p.kit.Checksum = sum.Sum32(); err == nil {
		err = p.calibrate(ctx, reading)
	}
	var held bytes.Buffer
	if err == nil && t.Size <= inMemory {
		held.Grow(int(t.Size))
		err = p.file.copy(ctx, &held)
	}
	if err != nil {
		return err
	}
	function, err := delay.New(t.Modulus, t.Steps)
	if err != nil {
		return err
	}
	total := uint64(min(float64(t.Size)*float64(t.Rounds+1)*float64(p.Audits), 1<<62))
	file := func(out io.Writer) error {
		defer p.advance(t.Size, total)
		if held.Len() == 0 {
			return p.file.copy(ctx, out)
		}
		_, err := out.Write(held.Bytes())
		return cmp.Or(err, ctx.Err())
	}
	p.record.Unused = make([]rehearsed, p.Audits)
	return parallel.First(parallel.Try(p.Audits, 0, func(i int) (err error) {
		audit := &p.record.Unused[i]
		rand.Read(audit.Seed[:])
		audit.Tag, err = compact.Prepare(p.trapdoor, function, audit.Seed, t.Rounds, file)
		return err
	}))
}
