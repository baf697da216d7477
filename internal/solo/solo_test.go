package solo

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/durable/faults"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/units"
)

// past is when challenges are issued, so that no prover has to wait for its rounds.
var past = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// parties are both sides' files, in one folder.
type parties struct {
	t     testing.TB
	dir   string
	notes []string
}

func (p *parties) path(name string) string { return filepath.Join(p.dir, name) }

func (p *parties) write(name string, data []byte) {
	must.Get(0, os.WriteFile(p.path(name), data, 0o600))
}

func withFile(t testing.TB, size int) *parties {
	p, data := &parties{t: t, dir: t.TempDir()}, make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	p.write("file", data)
	return p
}

// brief makes four rounds of 750 ms, with next to no work.
func brief(scheme Scheme) Plan {
	return Plan{Scheme: scheme, Term: 3 * time.Second, Interval: 3 * time.Second, Work: 0.001, Audits: 3}
}

func prepared(t testing.TB, scheme Scheme) *parties {
	p := withFile(t, 1000)
	files := must.Get(Prepare(t.Context(), p.path("file"), brief(scheme)))
	p.write("verifier", files.Verifier)
	p.write("prover", files.Prover)
	return p
}

// as runs use as one run of the verifier's command would.
func as[T any](p *parties, use func(*Verifier) (T, error)) (T, error) {
	v := must.Get(OpenVerifier(p.path("verifier"), ""))
	defer v.Close()
	return use(v)
}

func (p *parties) challenge() (*Issued, error) {
	return as(p, func(v *Verifier) (*Issued, error) { return v.Challenge(past, true) })
}

func (p *parties) prove(issued *Issued) (proof []byte, err error) {
	p.write("challenge", issued.Challenge)
	_, err = Prove(p.t.Context(), Task{
		File: p.path("file"), Kit: p.path("prover"), Challenge: p.path("challenge"),
		Notify:  func(note string) { p.notes = append(p.notes, note) },
		Deliver: func(made []byte) error { proof = made; return nil },
	})
	return proof, err
}

func (p *parties) want(proof []byte, now, received time.Time, says string) {
	p.t.Helper()
	r := must.Get(as(p, func(v *Verifier) (*Result, error) { return v.Verify(proof, now, received) }))
	if got := r.Verdict + ": " + strings.Join(r.Reasons, ""); !strings.Contains(got, says) {
		p.t.Errorf("%s, and not %q", got, says)
	}
}

func wantInput(t *testing.T, err error, says string) {
	t.Helper()
	if !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), says) {
		t.Errorf("%v, and not %q", err, says)
	}
}

func TestAProofCountsOnlyOnTimeAndForItsChallenge(t *testing.T) {
	var none time.Time
	for _, scheme := range []Scheme{Storna, Basic, Compact} {
		p := prepared(t, scheme)
		_, err := as(p, func(v *Verifier) (*Result, error) { return v.Verify(nil, past, none) })
		wantInput(t, err, "no challenge")
		issued := must.Get(p.challenge())
		proof := must.Get(p.prove(issued))
		if issued.Earliest != past.Add(3*time.Second) || issued.Latest != past.Add(4*time.Second) || scheme == Compact && len(proof) != 64 {
			t.Fatalf("%+v, and a proof of %d bytes", issued.Window, len(proof))
		}
		p.want(proof[1:], issued.Earliest, none, "fail") // this must not stop the timer
		p.want(append(slices.Clone(proof), 0), issued.Earliest, none, "fail")
		p.want(proof, issued.Earliest.Add(-time.Millisecond), none, "1ms too early")
		p.want(proof, issued.Earliest, none, "1ms too early")
		p.want(proof, time.Now(), issued.Earliest, "pass")
		p.want(proof, time.Now(), issued.Latest.Add(time.Millisecond), "1ms too late")
		p.want(proof, time.Now(), issued.Latest, "pass")
		p.want(proof, time.Now(), none, "pass")
		_, err = as(p, func(v *Verifier) (*Result, error) { return v.Verify(proof, past, issued.Earliest) })
		wantInput(t, err, "future")

		again := must.Get(p.challenge())
		p.want(proof, again.Earliest, none, "fail")
		p.want(must.Get(p.prove(again)), again.Latest.Add(time.Second), none, "1s too late")

		third := must.Get(p.challenge())
		_, err = as(p, func(v *Verifier) (*Issued, error) { return v.Challenge(past, false) })
		wantInput(t, err, "--abandon")
		for _, size := range []int{1000, 1001} {
			p.write("file", make([]byte, size))
			_, err = p.prove(third)
			wantInput(t, err, "not the file that was prepared")
		}
	}
}

func TestAnExtensionGoesOnFromTheKeptRounds(t *testing.T) {
	p := prepared(t, Storna)
	extend := func(now time.Time, d time.Duration) (*Issued, error) {
		return as(p, func(v *Verifier) (*Issued, error) { return v.Extend(now, d) })
	}
	_, err := extend(past, time.Second)
	wantInput(t, err, "already issued")
	short := must.Get(p.prove(must.Get(p.challenge())))
	_, err = extend(past.Add(time.Hour), time.Second)
	wantInput(t, err, "too long ago")
	_, err = extend(past, units.Year)
	wantInput(t, err, "at most 200000")
	longer := must.Get(extend(past, time.Second))
	p.want(short, longer.Earliest, time.Time{}, "does not open the rounds")

	// A round that was damaged on the disk is done again.
	must.Get(0, os.WriteFile(must.Get(filepath.Glob(p.path("prover.progress-*/1")))[0], nil, 0o600))
	p.want(must.Get(p.prove(longer)), longer.Earliest, time.Time{}, "pass")
	if longer.Rounds != 6 || !slices.Contains(p.notes, "going on after round 1") || !slices.Contains(p.notes, "going on after round 4") {
		t.Errorf("%d rounds: %q", longer.Rounds, p.notes)
	}
	if !slices.ContainsFunc(p.notes, func(note string) bool { return strings.Contains(note, "late; a slower prover") }) {
		t.Errorf("no warning among %q", p.notes)
	}
}

func TestACompactChallengeIsNeverIssuedTwice(t *testing.T) {
	original := prepared(t, Compact)
	faults.Each(t, func(t *testing.T, disk durable.Disk) {
		p := withFile(t, 1)
		p.write("target", must.Get(os.ReadFile(original.path("verifier"))))
		must.Get(0, os.Symlink("target", p.path("verifier")))
		issued := make([]*Issued, 6)
		errs := parallel.Try(len(issued), len(issued), func(i int) error {
			v := must.Get(OpenVerifier(p.path([]string{"verifier", "target"}[i%2]), Compact))
			defer v.Close()
			var err error
			v.disk = disk
			issued[i], err = v.Challenge(past, true)
			return err
		})
		seen := map[string]bool{}
		for i, err := range errs {
			if err == nil && seen[string(issued[i].Challenge)] {
				t.Fatal("a challenge was issued twice")
			} else if err == nil {
				seen[string(issued[i].Challenge)] = true
			}
		}
		_, err := p.challenge()
		if wantInput(t, err, "every prepared audit is used"); len(seen) < 2 {
			t.Errorf("%d of 3 challenges were issued", len(seen))
		}
	})
}

func TestRoundsKeepThePapersInequality(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		interval := time.Second * time.Duration(1+random.IntN(5000))
		term, slack := interval*time.Duration(1+random.IntN(1000)), interval/time.Duration(3+random.IntN(10))
		var got terms
		if err := got.divide(term, interval, slack); err != nil || time.Duration(got.Round)+2*slack >= interval || got.term(got.Rounds) < term || got.term(got.Rounds) > term+time.Millisecond {
			t.Fatalf("%v every %v with %v: %+v, %v", term, interval, slack, got, err)
		}
	}
}

func TestTermsAreBounded(t *testing.T) {
	for i, change := range []func(*terms){
		func(*terms) {}, func(t *terms) { t.Size = 0 }, func(t *terms) { t.Round = 1 }, func(t *terms) { t.Round = uint64(maxTerm) },
		func(t *terms) { t.Slack = 1 << 63 }, func(t *terms) { t.Busy = t.Round + 1 }, func(t *terms) { t.Forced = t.Round + 1 },
	} {
		given := terms{Scheme: Storna, Size: 1, Rounds: 2, Round: uint64(time.Second), Steps: 1}
		change(&given)
		if _, err := given.open(); (err == nil) != (i == 0) {
			t.Errorf("case %d: %v", i, err)
		}
	}
}

func TestAVerifierKeepsToItsSchemeAndVersion(t *testing.T) {
	p := prepared(t, Basic)
	must.Get(p.challenge())
	_, err := OpenVerifier(p.path("verifier"), Storna)
	wantInput(t, err, `for the scheme "basic"`)
	_, err = as(p, func(v *Verifier) (*Issued, error) { return v.Extend(past, time.Second) })
	wantInput(t, err, "under the scheme storna")
	newer := codec.File[bool]{Kind: basicProof.Kind, Version: basicProof.Version + 1}.Encode(true)
	if _, err := as(p, func(v *Verifier) (*Result, error) { return v.Verify(newer, past, time.Time{}) }); !errors.Is(err, codec.ErrNewer) {
		t.Errorf("a newer proof: %v", err)
	}
}

func TestALoneProverIsAskedForMoreChunks(t *testing.T) {
	for scheme, want := range map[Scheme]int{Storna: 1024, Basic: 64} {
		if got := len((&terms{Scheme: scheme, Size: 1 << 30}).file().Challenge([32]byte{}).Labels()); got != want {
			t.Errorf("%s names %d chunks", scheme, got)
		}
	}
}

func TestBadPlansAreRefusedWithTheReason(t *testing.T) {
	p := withFile(t, 1)
	for says, change := range map[string]func(*Plan){
		"t' + 2δT < t":         func(p *Plan) { p.Slack = p.Interval / 2 },
		"longer than the term": func(p *Plan) { p.Interval++ },
		"raise --every":        func(p *Plan) { p.Term = units.Year },
		"is not a scheme":      func(p *Plan) { p.Scheme = "other" },
		"--work":               func(p *Plan) { p.Work = 1.1 },
		"--audits":             func(p *Plan) { p.Audits = 0 },
	} {
		plan := brief(Storna)
		change(&plan)
		_, err := Prepare(t.Context(), p.path("file"), plan)
		wantInput(t, err, says)
	}
	_, err := Prepare(t.Context(), p.dir, brief(Storna))
	wantInput(t, err, "not a plain file")
	slow := &preparing{kit: kit{Terms: terms{Round: uint64(time.Second)}}}
	wantInput(t, slow.calibrate(t.Context(), 600*time.Millisecond), "must be small beside a round")
	slow.kit.Terms.Slack = uint64(150 * time.Millisecond)
	wantInput(t, slow.calibrate(t.Context(), 100*time.Millisecond), "raise --slack")
}

func TestAProverTrustsNeitherKitNorChallenge(t *testing.T) {
	p := prepared(t, Basic)
	good, issued := must.Get(load(p.path("prover"), kitFile)), must.Get(p.challenge())
	for says, change := range map[string]func(*kit, *challenge){
		"a tag for each chunk": func(k *kit, _ *challenge) { k.Tags = k.Tags[1:] },
		"the powers":           func(k *kit, _ *challenge) { k.Powers = nil },
		"2048 to":              func(k *kit, _ *challenge) { k.Terms.Modulus = bytes.Repeat([]byte{0xff}, 128) },
		"out of range":         func(k *kit, _ *challenge) { k.Terms.Size = 1 << 60 },
		"is not a scheme":      func(k *kit, _ *challenge) { k.Terms.Scheme = "other" },
		"leaves":               func(k *kit, _ *challenge) { k.Terms.Scheme, k.Terms.Steps = "storna", 0 },
		"0 rounds":             func(k *kit, _ *challenge) { k.Terms.Rounds = 0 },
		"at most 200000":       func(_ *kit, c *challenge) { c.Rounds = 1 << 60 },
	} {
		k, c := good, must.Get(challengeFile.Decode(issued.Challenge))
		change(&k, &c)
		c.Terms = k.Terms.id()
		p.write("prover", kitFile.Encode(k))
		_, err := p.prove(&Issued{Challenge: challengeFile.Encode(c)})
		wantInput(t, err, says)
	}
	p.write("prover", kitFile.Encode(good))
	_, err := p.prove(&Issued{Challenge: challengeFile.Encode(challenge{Rounds: 1})})
	wantInput(t, err, "different runs")
}

// BenchmarkCompactSetUp prepares one audit of 64 MB for a month, hourly, and then hashes as much with nothing else.
func BenchmarkCompactSetUp(b *testing.B) {
	p := withFile(b, 64e6)
	// A slack of a second gives the paper's round of nearly an hour. The default gives three times the rounds.
	plan := Plan{Scheme: Compact, Term: 30 * units.Day, Interval: time.Hour, Work: DefaultWork, Audits: 1}
	for name, slack := range map[string]time.Duration{"paper": time.Second, "default": 0} {
		plan.Slack = slack
		began := time.Now()
		rounds := must.Get(Prepare(b.Context(), p.path("file"), plan)).Rounds
		own, data := time.Since(began), must.Get(os.ReadFile(p.path("file")))
		began = time.Now()
		for range rounds + 1 {
			sha256.Sum256(data)
		}
		b.ReportMetric(own.Seconds()/time.Since(began).Seconds(), name+"-x")
		b.ReportMetric(own.Seconds(), name+"-s")
		b.ReportMetric(float64(rounds), name+"-rounds")
	}
}

// BenchmarkMonth has a month's rounds on 8 MiB, each with next to no work.
func BenchmarkMonth(b *testing.B) {
	for _, scheme := range []Scheme{Storna, Basic, Compact} {
		b.Run(string(scheme), func(b *testing.B) {
			p := withFile(b, 8<<20)
			files := must.Get(Prepare(b.Context(), p.path("file"), Plan{Scheme: scheme, Term: 30 * units.Day, Interval: time.Hour, Work: 1e-9, Audits: 1}))
			p.write("verifier", files.Verifier)
			p.write("prover", files.Prover)
			issued := must.Get(p.challenge())
			proof := must.Get(p.prove(issued))
			began := time.Now()
			p.want(proof, issued.Earliest, time.Time{}, "pass")
			b.ReportMetric(time.Since(began).Seconds()*1e3, "verify-ms")
			b.ReportMetric(float64(len(proof)), "proof-B")
		})
	}
}
