package solo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
)

// A Task is one challenge to answer.
type Task struct {
	// File, Kit and Challenge are the paths of the stored file, the prover's file and the challenge.
	File, Kit, Challenge string
	// Scheme, if set, must be the kit's.
	Scheme Scheme
	// Notify is told how the work goes.
	Notify func(message string)
	// Deliver takes the proof, and makes it durable.
	Deliver func(proof []byte) error
}

// Proved says what a prover did.
type Proved struct {
	Summary
	Window
	Size int `json:"proof_bytes"`
	// Progress is the folder that an extension would go on from, if the scheme has them.
	Progress string `json:"progress,omitempty"`
}

type proving struct {
	Task
	kit       kit
	challenge challenge
	window    Window
	file      *stored
	dir       string
	told      time.Time
	warned    bool
}

// Prove works through a challenge's term. It keeps each round in a folder
// beside the kit, so that when it is run again it goes on from there.
func Prove(ctx context.Context, task Task) (_ *Proved, err error) {
	p := &proving{Task: task}
	s, err := p.open()
	if err != nil {
		return nil, err
	}
	if p.file, err = openStored(task.File); err != nil {
		return nil, err
	}
	defer p.file.Close()
	t := &p.kit.Terms
	if p.file.size() != t.Size {
		return nil, p.file.differs()
	}
	name := digest.Sum("solo-progress", p.challenge.Terms[:], p.challenge.Seed[:])
	p.dir, p.window = fmt.Sprintf("%s.progress-%x", task.Kit, name[:6]), p.challenge.window(t)
	if err := (durable.Disk{}).Mkdir(p.dir); err != nil {
		return nil, err
	}
	p.Notify(fmt.Sprintf("%s of %s; the proof is due from %s, within %s",
		units.Count(p.challenge.Rounds, "round"), units.Duration(time.Duration(t.Round)), units.Date(p.window.Earliest), units.Duration(time.Duration(t.Slack))))
	proof, err := s.prove(ctx, p)
	if err == nil {
		err = sleepUntil(ctx, p.window.Earliest)
	}
	if err == nil {
		err = task.Deliver(proof)
	}
	if err != nil {
		return nil, err
	}
	proved := &Proved{Summary: t.summary(p.challenge.Rounds), Window: p.window, Size: len(proof), Progress: p.dir}
	if proved.Scheme != Storna {
		durable.RemoveAll(p.dir)
		proved.Progress = ""
	}
	return proved, nil
}

func (p *proving) open() (s scheme, err error) {
	if p.kit, err = load(p.Kit, kitFile); err != nil {
		return nil, err
	}
	if p.challenge, err = load(p.Challenge, challengeFile); err != nil {
		return nil, err
	}
	t := &p.kit.Terms
	if p.challenge.Terms != t.id() {
		return nil, fault.Inputf("%s and %s come from different runs of prepare", p.Challenge, p.Kit)
	}
	if s, err = t.open(); err != nil {
		return nil, fmt.Errorf("%s: %w", p.Kit, err)
	}
	return s, cmp.Or(t.checkRounds(p.challenge.Rounds), t.match(p.Kit, p.Scheme))
}

// sleepUntil follows the wall clock, which goes on while the machine is suspended.
func sleepUntil(ctx context.Context, moment time.Time) error {
	for ctx.Err() == nil && time.Now().Before(moment) {
		latest.Sleep(ctx, min(time.Until(moment), time.Second))
	}
	return ctx.Err()
}

// kept is the rounds of one challenge, a file each.
type kept[R any] struct {
	*proving
	format codec.File[R]
}

func keep[R any](p *proving) kept[R] {
	return kept[R]{p, codec.File[R]{Kind: "solo-round", Version: 1}}
}

func (k kept[R]) path(number uint64) string { return filepath.Join(k.dir, fmt.Sprint(number)) }

func (k kept[R]) load(number uint64) (R, error) { return load(k.path(number), k.format) }

// run hands count rounds to take, doing those that are not kept yet. A round
// waits for its time, so what the work leaves of one makes up for a pause.
func (k kept[R]) run(ctx context.Context, count uint64, do func(number uint64) (R, error), take func(R)) error {
	resumed := false
	for number := range count {
		round, err := k.load(number)
		if errors.Is(err, codec.ErrNewer) {
			return err
		}
		if err == nil {
			take(round)
			resumed = true
			continue
		}
		if resumed {
			k.Notify("going on after round " + fmt.Sprint(number))
			resumed = false
		}
		if err := sleepUntil(ctx, k.window.Issued.Add(k.kit.Terms.term(number))); err != nil {
			return err
		}
		began := time.Now()
		if round, err = do(number); err == nil {
			err = durable.WriteFile(k.path(number), k.format.Encode(round), 0o600)
		}
		if err != nil {
			return err
		}
		take(round)
		k.report(number+1, time.Since(began))
	}
	return nil
}

// reportEvery keeps short rounds from filling a log.
const reportEvery = 2 * time.Second

func (p *proving) report(done uint64, took time.Duration) {
	rounds := p.challenge.Rounds
	if done > rounds {
		return
	}
	if time.Since(p.told) >= reportEvery || done == rounds {
		p.told = time.Now()
		p.Notify(fmt.Sprintf("round %d of %d done in %s (%s)", done, rounds, units.Duration(took), units.Percent(float64(done)/float64(rounds))))
	}
	late := time.Now().Add(time.Duration(rounds-done) * took).Sub(p.window.Latest)
	if late > 0 && !p.warned {
		p.Notify(fmt.Sprintf("at this pace the proof will be %s late; a slower prover needs a lower --work in prepare", units.Duration(late)))
	}
	p.warned = late > 0
}
