//go:build crash

package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/internal/plumbing/treediff"
)

var rounds = flag.Int("rounds", 140, "kills in all")

func TestKillsLoseNothing(t *testing.T) {
	for seed, timeNodes := range []string{"1", "3"} {
		t.Run(timeNodes+" time nodes", func(t *testing.T) {
			t.Parallel()
			l := newLab(t, "--time", timeNodes, "--storage", "3", "--mirror", "1", "--period", "500ms")
			survive(l, rand.New(rand.NewPCG(uint64(seed), 5)), *rounds/2)
		})
	}
}

// keepLast is so few that most puts prune.
const keepLast = 3

// survive updates a volume and forgets its snapshots, again and again, and each time kills one party at a random moment.
func survive(l *lab, random *rand.Rand, rounds int) {
	t, kills := l.t, map[string]int{}
	version := func(round int) string {
		dir := l.path(fmt.Sprint("version-", round))
		for file := range 3 {
			// One file of the three changes in each round.
			writeNoise(t, filepath.Join(dir, fmt.Sprint(file)), uint64((round+file)/3*3+file), 9000)
		}
		// This one goes with its snapshot, and leaves a stripe so empty that the rest is moved.
		writeNoise(t, filepath.Join(dir, "passing"), uint64(1<<20+round), 12_000)
		return dir
	}
	// possible is the last version acknowledged, and those attempted since.
	possible, acknowledged := []string{version(0)}, map[string]int{}
	l.run(0, "put", possible[0], "--name", "v", "--keep-last", fmt.Sprint(keepLast))
	listed := snapshotsOf(l.shell, "v")
	history := seenHistory{seen: listed, doomed: map[string]bool{}, gone: map[string]bool{}}
	for round := 1; round <= rounds; round++ {
		var args []string
		if round%4 == 0 && len(listed) > 1 {
			args = []string{"forget", "v", listed[len(listed)-2].ID}
			history.doomed[args[2]] = true
		} else {
			// The volume passes through every scheme, so kills also fall on the changes between them.
			scheme := [][2]string{{"public", "ranges"}, {"public", "segmented"}, {"delegated", "ranges"}}[round/15%3]
			args = []string{"put", version(round), "--name", "v", "--scheme", scheme[0], "--index", scheme[1]}
			possible = append(possible, args[1])
		}
		change := l.command(args...)
		var said strings.Builder
		change.Stderr = &said
		check(t, change.Start())
		latest.Sleep(t.Context(), time.Duration(random.Int64N(int64(800*time.Millisecond))))
		role := []string{"client", "time", "storage", "mirror"}[random.IntN(4)]
		if kills[role]++; role == "client" {
			_ = change.Process.Kill()
		} else {
			names := slices.DeleteFunc(slices.Clone(l.net.Names), func(name string) bool { return name[:4] != role[:4] })
			victim := names[random.IntN(len(names))]
			check(t, l.net.Kill(t.Context(), victim))
			check(t, l.net.Start(t.Context(), victim))
		}
		if change.Wait() == nil {
			if acknowledged[args[0]]++; args[0] == "put" {
				possible = []string{args[1]}
			} else {
				history.gone[args[2]] = true
			}
		} else if code := change.ProcessState.ExitCode(); code != exitUnfinished && code != -1 {
			t.Fatalf("round %d: after killing a %s, %s exited with %d: %s", round, role, args[0], code, &said)
		}
		var err error
		if listed, err = restoreAll(l); err == nil {
			err = history.follow(listed)
		}
		if err != nil {
			t.Fatalf("round %d, after killing a %s during a %s: %v", round, role, args[0], err)
		}
		if newest := listed[len(listed)-1]; !slices.Contains(possible, newest.Source) {
			t.Fatalf("round %d: after killing a %s, the newest is %+v, and none of %v", round, role, newest, possible)
		}
	}
	t.Logf("kills: %v; acknowledged: %v", kills, acknowledged)
	if acknowledged["put"] < rounds/4 || acknowledged["forget"] < rounds/16 {
		t.Error("too few puts and forgets succeeded to show anything")
	}
	l.run(0, "check", "v", "--read-data")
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

// restoreAll lists the snapshots, and compares each with the folder that it was put from.
func restoreAll(l *lab) (listed []client.SnapshotInfo, err error) {
	// It may lose the race with an update that lands while it reads, and is then run again.
	for range 3 {
		code, stdout, stderr := l.try("snapshots", "v", "--json")
		if err = fmt.Errorf("snapshots: exit code %d: %s", code, stderr); code == exitUnfinished {
			continue
		}
		var history struct{ Snapshots []client.SnapshotInfo }
		if code != exitDone || json.Unmarshal(stdout, &history) != nil {
			return nil, err
		}
		listed = history.Snapshots
		codes := make([]int, len(listed))
		errs := parallel.Try(len(listed), len(listed), func(i int) error {
			out := l.path(fmt.Sprint("out-", i))
			code, _, stderr := l.try("get", "v", out, "--snapshot", listed[i].ID)
			if codes[i] = code; code != exitDone {
				return fmt.Errorf("get %+v: exit code %d: %s", listed[i], code, stderr)
			}
			return errors.Join(treediff.Compare(listed[i].Source, out), os.RemoveAll(out))
		})
		for i, err := range errs {
			// One that was forgotten meanwhile is unknown.
			if err != nil && codes[i] != exitUnfinished && codes[i] != exitInput {
				return nil, err
			}
		}
		if err = parallel.First(errs); err == nil {
			break
		}
	}
	return listed, err
}

// A seenHistory is every snapshot that has been listed, oldest first, with those that a forget has named and those that are gone.
type seenHistory struct {
	seen         []client.SnapshotInfo
	doomed, gone map[string]bool
}

// follow checks that no snapshot has come back, and that only a forget or the policy has taken any.
func (h *seenHistory) follow(listed []client.SnapshotInfo) error {
	among := func(list []client.SnapshotInfo, id string) bool {
		return slices.ContainsFunc(list, func(s client.SnapshotInfo) bool { return s.ID == id })
	}
	for _, s := range listed {
		if h.gone[s.ID] || s.Damaged || len(listed) > keepLast {
			return fmt.Errorf("%+v should not be in %+v", s, listed)
		}
		if !among(h.seen, s.ID) {
			h.seen = append(h.seen, s)
		}
	}
	for i, s := range h.seen {
		if among(listed, s.ID) {
			continue
		}
		if h.gone[s.ID] = true; !h.doomed[s.ID] && len(h.seen[i+1:]) < keepLast {
			return fmt.Errorf("%+v is missing from %+v", s, listed)
		}
	}
	return nil
}
