package solo

import (
	"context"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/basic"
	"github.com/storna/storna/proofs/compact"
	"github.com/storna/storna/proofs/delay"
	"github.com/storna/storna/proofs/poet"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/storna"
	"github.com/storna/storna/proofs/tree"
)

// A Scheme is a way to prove storage-time.
type Scheme string

// The schemes.
const (
	Storna  Scheme = "storna"
	Basic   Scheme = "basic"
	Compact Scheme = "compact"
)

// Check reports whether s is one of the schemes.
func (s Scheme) Check() error {
	if s != Storna && s != Basic && s != Compact {
		return fault.Inputf("%q is not a scheme; choose %s, %s or %s", s, Storna, Basic, Compact)
	}
	return nil
}

// A scheme is one of the proofs packages, set up for some terms.
type scheme interface {
	prove(ctx context.Context, p *proving) ([]byte, error)
	verify(c *challenge, tag compact.Tag, proof []byte) error
}

// These are part of the files' format, and all but the last are a network's defaults.
const (
	chainLength = 4096
	openings    = 128
	challenged  = 64
	// A lone prover can vary its work until a challenge misses what it lost. With
	// this many chunks, 2^30 tries a round hide a loss of 2%; with 64, of 28%.
	challengedAlone = 1024
)

func (t *terms) file() por.File {
	file := por.File{Key: t.Key, Index: ledger.Labels{{Extent: t.Extent, End: uint32(chunksIn(t.Size))}}, Challenged: challenged}
	if t.Scheme == Storna {
		file.Challenged = challengedAlone
	}
	return file
}

func workOf(leaves uint64) poet.Params {
	return poet.Params{Leaves: leaves, ChainLength: chainLength, Openings: openings}
}

func newScheme(t *terms) (scheme, error) {
	if err := t.Scheme.Check(); err != nil {
		return nil, err
	}
	if t.Scheme == Storna {
		return stornaScheme{File: t.file(), Work: workOf(t.Steps)}, workOf(t.Steps).Check()
	}
	function, err := delay.New(t.Modulus, t.Steps)
	if t.Scheme == Basic {
		return basicScheme{File: t.file(), Delay: function}, err
	}
	return compactScheme{function}, err
}

// answering returns what proves the file from a kit's tags. It verifies each
// answer, so that a prover learns of damage at once, and not after the term.
func (k *kit) answering(file *stored) (por.AnswerFunc, error) {
	powers, err := por.ParsePowers(k.Powers)
	if err != nil || uint64(len(k.Tags)) != chunksIn(k.Terms.Size)*por.TagSize {
		return nil, fault.Inputf("the prover's file does not hold the powers and a tag for each chunk")
	}
	buffer := make([]byte, por.ChunkSize)
	return func(c por.Challenge) ([]byte, error) {
		proof, err := por.Prove(powers, c, func(label por.Label) ([]byte, por.Tag, error) {
			chunk, err := file.chunk(label.Offset, buffer)
			return chunk, por.Tag(k.Tags[int(label.Offset)*por.TagSize:]), err
		})
		if err == nil && por.Verify([]por.Statement{{Key: k.Terms.Key, Challenge: c, Proof: proof}}, 1)[0] != nil {
			err = file.differs()
		}
		return proof, err
	}, nil
}

type stornaScheme storna.Params

var stornaProof = codec.File[storna.Proof]{Kind: "storna-proof", Version: 1}

func (s stornaScheme) prove(ctx context.Context, p *proving) ([]byte, error) {
	answer, err := p.kit.answering(p.file)
	if err != nil {
		return nil, err
	}
	chain, kept := storna.Params(s).NewChain(p.challenge.Seed), keep[storna.Round](p)
	if err := kept.run(ctx, p.challenge.Rounds, func(uint64) (storna.Round, error) { return chain.Next(ctx, answer) }, chain.Append); err != nil {
		return nil, err
	}
	proof, err := chain.Prove(kept.load)
	return stornaProof.Encode(proof), err
}

func (s stornaScheme) verify(c *challenge, _ compact.Tag, file []byte) error {
	proof, err := stornaProof.Decode(file)
	if err != nil {
		return err
	}
	return storna.Params(s).Verify(c.Seed, c.Rounds, proof)
}

type basicScheme basic.Params

var basicProof = codec.File[[]basic.Round]{Kind: "basic-proof", Version: 1}

func (s basicScheme) prove(ctx context.Context, p *proving) ([]byte, error) {
	answer, err := p.kit.answering(p.file)
	if err != nil {
		return nil, err
	}
	var proof []basic.Round
	next := p.challenge.Seed
	err = keep[basic.Round](p).run(ctx, p.challenge.Rounds+1,
		func(number uint64) (basic.Round, error) {
			return basic.Params(s).Run(ctx, next, number == p.challenge.Rounds, answer)
		},
		func(r basic.Round) { proof, next = append(proof, r), r.Next() })
	return basicProof.Encode(proof), err
}

func (s basicScheme) verify(c *challenge, _ compact.Tag, file []byte) error {
	proof, err := basicProof.Decode(file)
	if err != nil {
		return err
	}
	return basic.Params(s).Verify(c.Seed, c.Rounds, proof)
}

type compactScheme struct{ delay *delay.Function }

// prove returns the bare 64 bytes. Their version is that of the verifier's file.
func (s compactScheme) prove(ctx context.Context, p *proving) ([]byte, error) {
	file := func(out io.Writer) error {
		sum := crc32.New(castagnoli)
		err := p.file.copy(ctx, io.MultiWriter(out, sum))
		if err == nil && sum.Sum32() != p.kit.Checksum {
			return p.file.differs()
		}
		return err
	}
	var rounds []compact.Round
	next := p.challenge.Seed
	err := keep[compact.Round](p).run(ctx, p.challenge.Rounds+1,
		func(number uint64) (compact.Round, error) {
			return compact.Run(ctx, s.delay, next, number == p.challenge.Rounds, file)
		},
		func(r compact.Round) { rounds, next = append(rounds, r), tree.Hash(r.Next) })
	return new(compact.Prove(p.challenge.Seed, rounds))[:], err
}

func (compactScheme) verify(_ *challenge, tag compact.Tag, file []byte) error {
	if len(file) != len(compact.Proof{}) {
		return fmt.Errorf("a compact proof has %d bytes, not %d", len(compact.Proof{}), len(file))
	}
	return tag.Verify(compact.Proof(file))
}
