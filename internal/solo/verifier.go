package solo

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/gofrs/flock"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/proofs/compact"
	"github.com/storna/storna/proofs/tree"
)

// A record is the verifier's file.
type record struct {
	_     struct{} `cbor:",toarray"`
	Terms terms
	// Unused holds Compact's challenges, each until it is issued.
	Unused []rehearsed
	// Last is the newest challenge; it has no rounds before the first. Tag is its tag under Compact.
	Last challenge
	Tag  compact.Tag
	// Received is when a valid proof for Last came, in Unix milliseconds, or 0.
	Received uint64
}

type rehearsed struct {
	_    struct{} `cbor:",toarray"`
	Seed tree.Hash
	Tag  compact.Tag
}

var recordFile = codec.File[record]{Kind: "solo-verifier", Version: 1}

// A Verifier is the verifier's file, locked against other processes.
type Verifier struct {
	record
	path   string
	scheme scheme
	lock   *flock.Flock
	disk   durable.Disk
}

// OpenVerifier reads the file that Prepare made, which must be of the scheme named, if one is. It must be closed.
func OpenVerifier(path string, named Scheme) (*Verifier, error) {
	// Replacing a link would leave the file behind it with a used challenge.
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return nil, text.PathError(path, err)
	}
	if _, err := load(path, recordFile); err != nil { // before a lock is left beside the wrong file
		return nil, err
	}
	v := &Verifier{path: target, lock: flock.New(target + ".lock")}
	if err = v.lock.Lock(); err == nil {
		v.record, err = load(path, recordFile)
	}
	if err == nil {
		v.scheme, err = v.Terms.open()
	}
	if err == nil {
		err = cmp.Or(v.Terms.checkRounds(max(v.Last.Rounds, 1)), v.Terms.match(path, named))
	}
	if err != nil {
		return nil, errors.Join(err, v.Close())
	}
	return v, nil
}

// Close releases the file.
func (v *Verifier) Close() error { return v.lock.Close() }

func (v *Verifier) save() error { return v.disk.WriteFile(v.path, recordFile.Encode(v.record), 0o600) }

// An Issued is a challenge for the prover.
type Issued struct {
	Summary
	Window
	// AuditsLeft is nil where there is no bound.
	AuditsLeft *int   `json:"audits_left,omitempty"`
	Challenge  []byte `json:"-"`
}

// issue makes the record durable first: a challenge that may have been seen is never issued again.
func (v *Verifier) issue() (*Issued, error) {
	v.Received = 0
	if err := v.save(); err != nil {
		return nil, err
	}
	issued := &Issued{Summary: v.Terms.summary(v.Last.Rounds), Window: v.Last.window(&v.Terms), Challenge: challengeFile.Encode(v.Last)}
	if v.Terms.Scheme == Compact {
		issued.AuditsLeft = new(len(v.Unused))
	}
	return issued, nil
}

// Challenge starts the timer. Only with abandon does it replace a challenge whose proof may still come.
func (v *Verifier) Challenge(now time.Time, abandon bool) (*Issued, error) {
	if latest := v.Last.window(&v.Terms).Latest; v.Received == 0 && now.Before(latest) && !abandon {
		return nil, fault.Inputf("the last challenge is open until %s; wait for its proof, or pass --abandon", units.Date(latest))
	}
	next := challenge{Terms: v.Terms.id(), Issued: uint64(now.UnixMilli()), Rounds: v.Terms.Rounds}
	switch {
	case v.Terms.Scheme != Compact:
		rand.Read(next.Seed[:])
	case len(v.Unused) == 0:
		return nil, fault.Inputf("every prepared audit is used; get the file back and run `stornad solo prepare` again")
	default:
		next.Seed, v.Tag, v.Unused = v.Unused[0].Seed, v.Unused[0].Tag, v.Unused[1:]
	}
	v.Last = next
	return v.issue()
}

// Extend lengthens the last challenge of Storna. The prover goes on from where it is, and one proof covers the whole time.
func (v *Verifier) Extend(now time.Time, d time.Duration) (*Issued, error) {
	t, next := &v.Terms, v.Last
	if t.Scheme != Storna || next.Rounds == 0 {
		return nil, fault.Inputf("only a challenge already issued under the scheme %s can be extended", Storna)
	}
	added := (uint64(d) + t.Round - 1) / t.Round
	next.Rounds += added
	if err := t.checkRounds(next.Rounds); err != nil {
		return nil, err
	}
	if now.Add(time.Duration(added * t.Busy)).After(next.window(t).Latest) {
		return nil, fault.Inputf("the last term ended too long ago for a prover to catch up; issue a new challenge")
	}
	v.Last = next
	return v.issue()
}

// A Result is the verdict on a proof.
type Result struct {
	Verdict string   `json:"verdict"`
	Reasons []string `json:"reasons"`
	Summary
	Window
	Received time.Time `json:"received"`
}

// Verify checks a proof for the last challenge, and when it came: at received
// if that is set, or else when it was first verified, or else now. So a proof
// that came early does not pass by being checked again later.
func (v *Verifier) Verify(proof []byte, now, received time.Time) (*Result, error) {
	if v.Last.Rounds == 0 {
		return nil, fault.Inputf("no challenge has been issued; run `stornad solo challenge` first")
	}
	switch {
	case received.After(now):
		return nil, fault.Inputf("--received lies in the future")
	case received.IsZero() && v.Received > 0:
		received = time.UnixMilli(int64(v.Received))
	case received.IsZero():
		received = now
	}
	received = received.Truncate(time.Millisecond).UTC()
	r := &Result{Verdict: "fail", Reasons: []string{}, Summary: v.Terms.summary(v.Last.Rounds), Window: v.Last.window(&v.Terms), Received: received}
	switch err := v.scheme.verify(&v.Last, v.Tag, proof); {
	case errors.Is(err, codec.ErrNewer):
		return nil, err
	case err != nil:
		r.Reasons = append(r.Reasons, err.Error())
		return r, nil
	case received.Before(r.Earliest):
		r.Reasons = append(r.Reasons, fmt.Sprintf("the proof came %s too early, so it does not cover the term", units.Duration(r.Earliest.Sub(received))))
	case received.After(r.Latest):
		r.Reasons = append(r.Reasons, fmt.Sprintf("the proof came %s too late, so the prover may have paused", units.Duration(received.Sub(r.Latest))))
	default:
		r.Verdict = "pass"
	}
	v.Received = uint64(max(received.UnixMilli(), 1))
	return r, v.save()
}
