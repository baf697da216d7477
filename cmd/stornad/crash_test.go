//go:build crash

package main

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/internal/latest"
	"github.com/storna/storna/internal/treediff"
)

var rounds = flag.Int("rounds", 200, "kills in all")

func TestKillsLoseNothing(t *testing.T) {
	for seed, timeNodes := range []string{"1", "3"} {
		t.Run(timeNodes+" time nodes", func(t *testing.T) {
			t.Parallel()
			l := newLab(t, "--time", timeNodes, "--storage", "3", "--mirror", "1", "--period", "500ms")
			survive(l, rand.New(rand.NewPCG(uint64(seed), 5)), *rounds/2)
		})
	}
}

// survive updates a volume again and again, and each time kills one party at a random moment.
func survive(l *lab, random *rand.Rand, rounds int) {
	t, kills := l.t, map[string]int{}
	version := func(round int) string {
		dir := l.path(fmt.Sprint("version-", round))
		for file := range 3 {
			// One file of the three changes in each round.
			writeNoise(t, filepath.Join(dir, fmt.Sprint(file)), uint64((round+file)/3*3+file), 9000)
		}
		return dir
	}
	// possible is the last version acknowledged, and those attempted since.
	possible, acknowledged := []string{version(0)}, 0
	l.run(0, "put", possible[0], "--name", "v")
	for round := 1; round <= rounds; round++ {
		source := version(round)
		// The volume passes through every scheme, so kills also fall on the changes between them.
		scheme := [][2]string{{"public", "ranges"}, {"public", "segmented"}, {"delegated", "ranges"}}[round/20%3]
		put := l.command("put", source, "--name", "v", "--scheme", scheme[0], "--index", scheme[1])
		check(t, put.Start())
		latest.Sleep(t.Context(), time.Duration(random.Int64N(int64(800*time.Millisecond))))
		role := []string{"client", "time", "storage", "mirror"}[random.IntN(4)]
		if kills[role]++; role == "client" {
			_ = put.Process.Kill()
		} else {
			names := slices.DeleteFunc(slices.Clone(l.net.Names), func(name string) bool { return name[:4] != role[:4] })
			victim := names[random.IntN(len(names))]
			check(t, l.net.Kill(t.Context(), victim))
			check(t, l.net.Start(t.Context(), victim))
		}
		if possible = append(possible, source); put.Wait() == nil {
			possible, acknowledged = []string{source}, acknowledged+1
		} else if code := put.ProcessState.ExitCode(); code != exitUnfinished && code != -1 {
			t.Fatalf("round %d: after killing a %s, put exited with %d", round, role, code)
		}
		// A get may lose the race with an update that lands while it reads; it then says so, and is run again.
		out := l.path("out")
		for attempt := 0; ; attempt++ {
			code, _, stderr := l.try("get", "v", out)
			if code == exitDone {
				break
			}
			if code != exitUnfinished || attempt == 2 {
				t.Fatalf("round %d, after killing a %s: %s", round, role, stderr)
			}
		}
		if !slices.ContainsFunc(possible, func(dir string) bool { return treediff.Compare(dir, out) == nil }) {
			t.Fatalf("round %d: after killing a %s, get gave none of %v", round, role, possible)
		}
		check(t, os.RemoveAll(out))
	}
	t.Logf("kills: %v; %d puts acknowledged", kills, acknowledged)
	if acknowledged < rounds/3 {
		t.Error("too few puts succeeded to show anything")
	}
	anyVerdict(l.shell, "v", "--full")
	for _, name := range l.net.Names {
		if health := l.node(name).Health; len(health.Conflicts) > 0 || health.Superseded {
			t.Errorf("%s has seen two histories", name)
		}
	}
	l.testnet("down")
	for _, name := range l.net.Names {
		l.as(name).run(0, "fsck")
	}
}
