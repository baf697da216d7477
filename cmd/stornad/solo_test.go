package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/solo"
)

func TestEachSoloSchemeSurvivesAKill(t *testing.T) {
	for _, scheme := range []string{"storna", "basic", "compact"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			s, file := shell{t: t, home: filepath.Join(dir, "none")}, writeNoise(t, filepath.Join(dir, "file"), 1, 140_000)
			challenge, proof := filepath.Join(dir, "challenge"), filepath.Join(dir, "proof")
			s.run(2, "solo", "prepare", file, "--scheme", scheme, "--for", "30d", "--every", "1h", "--slack", "0.1%")
			s.run(0, "solo", "prepare", file, "--scheme", scheme, "--for", "4s", "--every", "4s", "--slack", "1s", "--work", "0.1")
			s.run(2, "solo", "challenge", file+".verifier", "-o", challenge, "--scheme", "other")
			issued := asJSON[solo.Issued](s, 0, "solo", "challenge", file+".verifier", "-o", challenge, "--scheme", scheme)

			prove := []string{"solo", "prove", file, challenge, "-o", proof}
			killed := s.command(prove...)
			check(t, killed.Start())
			await(t, "a round is kept", func() bool { return len(must.Get(filepath.Glob(file+".prover.progress-*/0"))) > 0 })
			check(t, killed.Process.Kill())
			_ = killed.Wait()
			code, _, progress := s.try(prove...)
			if code != 0 || !bytes.Contains([]byte(progress), []byte("going on after round")) || time.Now().Before(issued.Earliest) {
				t.Fatalf("exit code %d: %s", code, progress)
			}

			verify := func(want int, received time.Time) {
				await(t, "that time has come", func() bool { return time.Now().After(received) })
				s.run(want, "solo", "verify", file+".verifier", proof, "--received", received.Format(time.RFC3339Nano))
			}
			verify(1, issued.Earliest.Add(-time.Second))
			verify(1, issued.Latest.Add(time.Millisecond))
			verify(0, issued.Latest)
			check(t, os.WriteFile(proof, make([]byte, 64), 0o600))
			verify(1, issued.Latest)
		})
	}
}
