package main

import (
	"bytes"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
)

// says runs a command, and wants each pattern in what it prints.
func (s shell) says(want int, args []string, patterns ...string) {
	s.t.Helper()
	code, stdout, stderr := s.try(args...)
	said := stderr + string(stdout)
	s.t.Logf("stornad %v\n%s", args, said)
	if code != want {
		s.t.Fatalf("exit code %d, want %d", code, want)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(said) {
			s.t.Errorf("it does not say %q", pattern)
		}
	}
}

func TestWhatAnOwnerIsToldOfANodeBehindAndALostStripe(t *testing.T) {
	l := newLab(t, "--storage", "3", "--period", "500ms")
	source := filepath.Dir(writeNoise(t, l.path("v/kept"), 1, 1000))
	l.run(0, "put", source, "--data", "1", "--parity", "2")

	away := l.node("storage-0").Peer.Short()
	l.testnet("stop", "storage-0")
	const size = 100_000
	writeNoise(t, l.path("v/newer"), 2, size)
	l.says(0, []string{"put", source}, "survives losing 1 node", "Storage node "+regexp.QuoteMeta(away)+" missed this put")
	l.says(0, []string{"ls"}, `1 storage node of "v" missed a put. It survives losing 1 more`)
	l.testnet("start", "storage-0")
	l.says(0, []string{"put", source}, "^Unchanged", "survives losing 2 nodes")

	// Padding aside, only the chunks of the new file's stripe are this large.
	for _, path := range must.Get(filepath.Glob(filepath.Join(l.net.Dir, "storage-*/chunks/*/*/*"))) {
		if data, _ := os.ReadFile(path); len(data)-bytes.Count(data, []byte{0}) > size*9/10 {
			check(t, os.Remove(path))
		}
	}
	newest := snapshotsOf(l.shell, "v")[1].ID
	l.says(exitFailed, []string{"check", "v"}, `^Checked 2 snapshots of "v"`, "^Damaged newer: lost, in "+newest+"$", "1 path cannot be restored")
	l.says(exitIncomplete, []string{"get", "v", l.path("rest"), "--keep-going"}, "^Left out newer: lost")
	wantNoise(t, l.path("rest/kept"), 1, 1000)

	// The source still has it.
	l.says(0, []string{"put", source})
	l.says(0, []string{"check", "v"}, "^No damage")
	l.run(0, "get", "v", l.path("out"))
	check(t, treediff.Compare(source, l.path("out")))
}
