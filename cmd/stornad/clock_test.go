//go:build crash && unix

package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/node/health"
)

// offsetVariable holds what a build from buildWithClockOffset adds to the clock, such as -2h.
const offsetVariable = "CLOCK_OFFSET"

const offsetSource = `package time

import "syscall"

var clockOffset int64

func init() {
	text, _ := syscall.Getenv("` + offsetVariable + `")
	offset, _ := ParseDuration(text)
	clockOffset = int64(offset / Second)
}
`

// buildWithClockOffset builds stornad on a copy of the time package, so that its libraries see the wrong clock too.
func buildWithClockOffset(t *testing.T) string {
	dir := t.TempDir()
	goroot := strings.TrimSpace(string(must.Get(exec.Command("go", "env", "GOROOT").Output())))
	timePackage := filepath.Join(goroot, "src", "time")
	const reading = "\tsec, nsec, mono := runtimeNow()\n"
	original := string(must.Get(os.ReadFile(filepath.Join(timePackage, "time.go"))))
	if !strings.Contains(original, reading) {
		t.Fatal("time.Now reads the clock in another way in this version of Go")
	}
	replaced := map[string]string{}
	for name, source := range map[string]string{
		"time.go":   strings.Replace(original, reading, reading+"\tsec += clockOffset\n", 1),
		"offset.go": offsetSource,
	} {
		replaced[filepath.Join(timePackage, name)] = filepath.Join(dir, name)
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(source), 0o600))
	}
	overlay, binary := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "stornad")
	check(t, os.WriteFile(overlay, must.Get(json.Marshal(map[string]map[string]string{"Replace": replaced})), 0o600))
	if output, err := exec.Command("go", "build", "-overlay", overlay, "-o", binary, ".").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return binary
}

// withClock returns a shell of the lab's owner whose clock is ahead by offset.
func (l *lab) withClock(t *testing.T, offset time.Duration) shell {
	return shell{t: t, home: l.home, binary: l.binary, prefix: []string{"env", offsetVariable + "=" + offset.String()}}
}

// restartWithClock restarts some nodes with their clocks ahead by offset.
func (l *lab) restartWithClock(t *testing.T, offset time.Duration, names ...string) {
	t.Setenv(offsetVariable, offset.String())
	for _, name := range names {
		check(t, l.net.Stop(bounded(t), name))
		check(t, l.net.Start(bounded(t), name))
	}
	t.Setenv(offsetVariable, "")
}

func alertCodes(s shell) []string {
	var status health.Status
	_, stdout, _ := s.try("status", "--json")
	check(s.t, json.Unmarshal(stdout, &status))
	var codes []string
	for _, alert := range status.Alerts {
		codes = append(codes, alert.Code)
	}
	return codes
}

func firstVolume(s shell) client.VolumeInfo { return asJSON[[]client.VolumeInfo](s, 0, "ls")[0] }

func TestAWrongClock(t *testing.T) {
	l := newLabOf(t, buildWithClockOffset(t), "--storage", "3", "--period", "2s")
	source := l.path("source")

	for said, offset := range map[string]time.Duration{
		"50min ahead of": 50 * time.Minute, "2h ahead of": 2 * time.Hour, "2h behind": -2 * time.Hour,
		"3d ahead of": 3 * units.Day, "10y ahead of": 10 * units.Year, "50y behind": -50 * units.Year,
	} {
		t.Run("an owner's is "+said+" the network's", func(t *testing.T) {
			s := l.withClock(t, offset)
			warned := func(args ...string) string {
				t.Helper()
				code, stdout, stderr := s.try(args...)
				if code != exitDone || strings.Count(stderr, "this machine's clock is "+said) != 1 {
					t.Fatalf("%s: exit code %d: %s", args[0], code, stderr)
				}
				return string(stdout)
			}
			check(t, os.WriteFile(source, []byte(said), 0o600))
			warned("put", source, "--name", "v")
			if got := warned("get", "v", "-"); got != said {
				t.Errorf("get gives %q", got)
			}
			snapshots := snapshotsOf(s, "v")
			if made := snapshots[len(snapshots)-1].Time; time.Since(made).Abs() > time.Minute {
				t.Errorf("the snapshot is dated %v", made)
			}
			await(t, "ls shows the volume proven", func() bool { return firstVolume(s).Answers == "proven" })
			await(t, "status names only the clock", func() bool { return slices.Equal(alertCodes(s), []string{"clock"}) })
			code, stdout, stderr := s.try("audit", "v")
			if code == exitDone || !strings.Contains(string(stdout)+stderr, "clock") {
				t.Errorf("audit: exit code %d: %s%s", code, stdout, stderr)
			}
		})
	}

	for name, offset := range map[string]time.Duration{"storage-0": 2 * time.Hour, "storage-1": -3 * units.Day} {
		t.Run(name+" proves, and names its clock", func(t *testing.T) {
			l.restartWithClock(t, offset, name)
			operator := shell{t: t, home: l.net.Home(name), binary: l.binary}
			await(t, "status names only the clock", func() bool { return slices.Equal(alertCodes(operator), []string{"clock"}) })
			check(t, l.net.AwaitSlots(bounded(t), 2))
			owner := l.withClock(t, 0)
			await(t, "every node proves", func() bool { return len(firstVolume(owner).Failing) == 0 })
			if codes := alertCodes(owner); slices.Contains(codes, "clock") {
				t.Errorf("an owner whose clock is right gets the alerts %q", codes)
			}
			l.restartWithClock(t, 0, name)
		})
	}

	t.Run("a time node names its clock", func(t *testing.T) {
		// A clock that is ahead would date the ledger in the future for good.
		l.restartWithClock(t, -2*time.Hour, "time-0")
		operator := shell{t: t, home: l.net.Home("time-0"), binary: l.binary}
		await(t, "status names the clock", func() bool { return slices.Contains(alertCodes(operator), "clock") })
		if codes := alertCodes(l.withClock(t, 0)); slices.Contains(codes, "clock") {
			t.Errorf("an owner whose clock is right gets the alerts %q", codes)
		}
		l.restartWithClock(t, 0, "time-0")
		check(t, l.net.AwaitSlots(bounded(t), 2))
	})

	t.Run("peers that give an earlier time make no audit pass", func(t *testing.T) {
		// To an auditor whose clock is ahead, the ledger is stale and every peer denies it.
		report := anyVerdict(l.withClock(t, time.Hour), "v")
		reasons := strings.Join(report.Reasons, "\n")
		if !strings.Contains(reasons, "no slot was sealed") || !strings.Contains(reasons, "clock is 1h ahead") {
			t.Errorf("the verdict is %s: %s", report.Verdict, reasons)
		}
	})

	t.Run("a ledger that stands still is reported", func(t *testing.T) {
		// An hour later, the time node is gone.
		check(t, l.net.Stop(bounded(t), "time-0"))
		l.restartWithClock(t, time.Hour, "storage-0", "storage-1", "storage-2")
		for clock, offset := range map[string]time.Duration{"right": time.Hour, "ahead": 3 * time.Hour, "behind": -time.Hour} {
			s := l.withClock(t, offset)
			if answers := firstVolume(s).Answers; answers != "overdue" {
				t.Errorf("with a clock that is %s, the answers are %s", clock, answers)
			}
			codes := alertCodes(s)
			if !slices.Contains(codes, "stalled") || slices.Contains(codes, "clock") == (clock == "right") {
				t.Errorf("with a clock that is %s, the alerts are %q", clock, codes)
			}
		}
	})
}
