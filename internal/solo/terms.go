// Package solo runs a proof of storage-time between two parties who exchange
// files. The verifier prepares a file and later issues a challenge, which starts
// a timer. The prover works through the term and returns a proof, which counts
// only if it comes on time.
//
// In the papers' symbols the term is T, the interval is t, a round is t′, and the slack is δT.
package solo

import (
	"fmt"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// Bounds on what is prepared, which keep every file within its own.
const (
	MaxSize   = 1 << 40 // of the stored file
	MaxRounds = 200_000
	MaxAudits = 10_000
	MaxFile   = 400 << 20 // of the prover's file
	MaxProof  = 160 << 20
	maxTerm   = 100 * units.Year
	minRound  = 10 * time.Millisecond
)

// terms are what both parties know. Times are in nanoseconds.
type terms struct {
	_      struct{} `cbor:",toarray"`
	Scheme Scheme
	Size   uint64
	Rounds uint64
	Round  uint64
	Slack  uint64
	// Steps is the work in a round: leaves, or squarings.
	Steps uint64
	// Busy is how long a round took where it was prepared, and Forced the part of it that no prover can do in parallel.
	Busy, Forced uint64
	Modulus      []byte     // unless the scheme is Storna
	Key          []byte     // unless it is Compact
	Extent       por.Extent // random
}

func (t *terms) id() tree.Hash { return digest.Sum("solo-terms", codec.Encode(t)) }

func (t *terms) term(rounds uint64) time.Duration { return time.Duration(rounds * t.Round) }

func (t *terms) checkRounds(rounds uint64) error {
	if rounds < 1 || rounds > MaxRounds || t.Round > uint64(maxTerm)/rounds {
		return fault.Inputf("that makes %s; a term has at most %d, and lasts at most 100 years", units.Count(rounds, "round"), MaxRounds)
	}
	return nil
}

// open checks terms that may come from anywhere, and returns their scheme.
func (t *terms) open() (scheme, error) {
	if t.Size < 1 || t.Size > MaxSize || t.Round < uint64(minRound) || t.Slack > uint64(maxTerm) || t.Busy > t.Round || t.Forced > t.Round {
		return nil, fault.Inputf("its terms are out of range")
	}
	if err := t.checkRounds(t.Rounds); err != nil {
		return nil, err
	}
	s, err := newScheme(t)
	return s, fault.Input(err)
}

// divide cuts a term into the fewest equal rounds with t′ + 2δT < t.
func (t *terms) divide(term, interval, slack time.Duration) error {
	const rule = "a round and twice the slack must fit into the interval (t' + 2δT < t)"
	switch room := interval - 2*min(slack, interval); {
	case interval > term:
		return fault.Inputf("the interval, %s, is longer than the term, %s; lower --every", units.Duration(interval), units.Duration(term))
	case room <= 2*minRound:
		return fault.Inputf("%s, and twice %s leaves no room in %s: a prover could be without the file for longer than that and still be on time; lower --slack or raise --every",
			rule, units.Duration(slack), units.Duration(interval))
	default:
		t.Rounds = uint64(term/(room-1)) + 1
		t.Round, t.Slack = (uint64(term)+t.Rounds-1)/t.Rounds, uint64(slack)
	}
	if err := t.checkRounds(t.Rounds); err != nil {
		return fmt.Errorf("%w; raise --every", err)
	}
	return nil
}

// A Summary gives the terms to a user.
type Summary struct {
	Scheme Scheme        `json:"scheme"`
	Bytes  uint64        `json:"bytes"`
	Rounds uint64        `json:"rounds"`
	Steps  uint64        `json:"steps_per_round"`
	Term   time.Duration `json:"term_ns"`
	Round  time.Duration `json:"round_ns"`
	Slack  time.Duration `json:"slack_ns"`
	// Spare is the time, slack included, that the work leaves to a prover as fast as the machine that prepared it.
	Spare time.Duration `json:"spare_ns"`
}

func (t *terms) summary(rounds uint64) Summary {
	return Summary{t.Scheme, t.Size, rounds, t.Steps, t.term(rounds), time.Duration(t.Round), time.Duration(t.Slack), time.Duration(t.Slack + rounds*(t.Round-t.Forced))}
}

// A challenge starts the timer. It goes to the prover, and the verifier keeps a copy.
type challenge struct {
	_      struct{} `cbor:",toarray"`
	Terms  tree.Hash
	Seed   tree.Hash
	Issued uint64 // Unix milliseconds
	Rounds uint64 // more than the terms' once it is extended
}

// A Window is when a proof is on time, to the millisecond.
type Window struct {
	Issued   time.Time `json:"issued"`
	Earliest time.Time `json:"earliest"`
	Latest   time.Time `json:"latest"`
}

func (c *challenge) window(t *terms) Window {
	issued := time.UnixMilli(int64(c.Issued)).UTC()
	earliest := issued.Add(t.term(c.Rounds)).Truncate(time.Millisecond)
	return Window{issued, earliest, earliest.Add(time.Duration(t.Slack)).Truncate(time.Millisecond)}
}

// A kit is what the prover needs besides the file.
type kit struct {
	_      struct{} `cbor:",toarray"`
	Terms  terms
	Powers []byte
	Tags   []byte
	// Checksum is the file's CRC-32C under Compact, where nothing else tells a prover that it has the wrong one.
	Checksum uint32
}

var (
	challengeFile = codec.File[challenge]{Kind: "solo-challenge", Version: 1}
	kitFile       = codec.File[kit]{Kind: "solo-prover", Version: 1}
)

// load reads one of the parties' files.
func load[T any](path string, format codec.File[T]) (value T, err error) {
	data, err := text.ReadFile(path, MaxFile)
	if err != nil {
		return value, err
	}
	if value, err = format.Decode(data); err != nil {
		return value, fault.Inputf("%s: %w", path, err)
	}
	return value, nil
}

// match refuses terms of another scheme than the one that the user named, if any.
func (t *terms) match(path string, named Scheme) error {
	if named != "" && named != t.Scheme {
		return fault.Inputf("%s was prepared for the scheme %q, not %q; leave --scheme out", path, t.Scheme, named)
	}
	return nil
}
