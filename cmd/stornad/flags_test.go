package main

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/cmd/internal/repeats/repeatstest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/units"
)

func TestRepeatedFlagsAreRefused(t *testing.T) {
	repeatstest.CheckTree(t, func() *cobra.Command { return new(app).root() })
}

func TestRepeatedFlagsOnTheCommandLine(t *testing.T) {
	s := shell{t: t, home: t.TempDir()}
	for line, flag := range map[string]string{
		"put . --name a --name b":                     "--name",
		"put . --name a --keep-last 1 --keep-last=2":  "--keep-last",
		"receipt v -o a --output b":                   "--output",
		"run --capacity 1GB --capacity 2GB":           "--capacity",
		"run --keeper --keeper=false":                 "--keeper",
		"audit v --from 1 --from 1":                   "--from",
		"ls --home elsewhere":                         "--home", // the shell has passed one
		"solo verify a b --received 1h --received 2h": "--received",
	} {
		t.Run(line, func(t *testing.T) {
			code, _, stderr := s.try(strings.Fields(line)...)
			if code != exitInput || !strings.Contains(stderr, flag+" takes one value") {
				t.Errorf("exit code %d: %s", code, stderr)
			}
		})
	}
	const peer = "12D3KooWRjZRVSw5UtGfqVTJu75BmQLwVh96yo6fzYuSyhEBzxyF"
	for _, line := range []string{
		"put . --name a -e x --exclude y",
		"repair v --replace " + peer + " --replace " + peer,
		"run --listen /ip4/127.0.0.1/tcp/0 --listen /ip4/127.0.0.1/udp/0/quic-v1",
		"run --keeper --keeper",
	} {
		t.Run(line, func(t *testing.T) {
			// The command gets as far as looking for its home.
			_, _, stderr := s.try(strings.Fields(line)...)
			if !strings.Contains(stderr, "stornad init") {
				t.Error(stderr)
			}
		})
	}
	t.Run("completion", func(t *testing.T) {
		_, stdout, stderr := s.try(cobra.ShellCompRequestCmd, "put", "--name", "a", "--fo")
		if !strings.Contains(string(stdout), "--for") {
			t.Errorf("%s%s", stdout, stderr)
		}
	})
}

func TestFlagsThatCouldMeanMonthsRefuseABareM(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		for _, name := range []string{"for", "extend", "at", "from", "to"} {
			flag := command.Flags().Lookup(name)
			if flag == nil {
				continue
			}
			t.Run(command.CommandPath()+" --"+name, func(t *testing.T) {
				if err := flag.Value.Set("6m"); err == nil || !strings.Contains(err.Error(), "6mo or 6min") {
					t.Errorf("6m gives %v", err)
				}
				check(t, flag.Value.Set("6mo"))
				check(t, flag.Value.Set("6min"))
			})
		}
		for _, child := range command.Commands() {
			visit(child)
		}
	}
	visit(new(app).root())
}

func TestPrintedDurationsAreReadBack(t *testing.T) {
	for _, want := range []time.Duration{
		90 * time.Second, 6 * time.Minute, 90 * time.Minute, 36 * time.Hour, 6 * units.Month, units.Year + units.Month,
	} {
		printed := units.Duration(want)
		t.Run(printed, func(t *testing.T) {
			for _, parse := range []func(string) (time.Duration, error){units.ParseDuration, units.ParseTerm, parseKeepWithin} {
				wantParsed(t, parse, map[string]time.Duration{printed: want})
			}
		})
	}
}

func TestAMonthHasOneLength(t *testing.T) {
	term := must.Get(units.ParseTerm("6mo"))
	wantParsed(t, parseKeepWithin, map[string]time.Duration{"6m": term, "6mo": term})
}

var shownTime = regexp.MustCompile(`(\d{4}-\d\d-\d\d \d\d:\d\d:\d\d) (UTC|[+-]\d{4})`)

func TestShownTimesAreReadBack(t *testing.T) {
	l := newLab(t, "--storage", "1", "--period", "1s")
	source := l.path("source")
	for _, contents := range []string{"first", "second"} {
		check(t, os.WriteFile(source, []byte(contents), 0o600))
		l.run(0, "put", source, "--name", "v", "--data", "1", "--parity", "0")
		// The next snapshot must fall into another second.
		check(t, l.net.AwaitSlots(bounded(t), 2))
	}
	snapshots := snapshotsOf(l.shell, "v")
	for _, zone := range []string{"America/New_York", "Asia/Kolkata"} {
		t.Run(zone, func(t *testing.T) {
			t.Setenv("TZ", zone)
			s := shell{t: t, home: l.home}
			shown := shownTime.FindAllStringSubmatch(string(s.run(0, "snapshots", "v")), -1)
			if len(shown) != 2 || shown[0][2] == "UTC" {
				t.Fatalf("snapshots shows %q", shown)
			}
			for _, at := range shown[0][:2] {
				if got := string(s.run(0, "get", "v", "-", "--at", at)); got != "first" {
					t.Errorf("--at %q gives the snapshot %q", at, got)
				}
				report := anyVerdict(s, "v", "--from", at)
				if report.Start.Sub(snapshots[0].Time).Abs() > time.Minute {
					t.Errorf("--from %q starts at %v", at, report.Start)
				}
			}
			for _, to := range shown[1][:2] {
				report := anyVerdict(s, "v", "--to", to)
				if report.End.After(snapshots[1].Time.Add(time.Second)) {
					t.Errorf("--to %q ends at %v", to, report.End)
				}
			}
			inJSON := snapshotsOf(s, "v")[0].Time
			if inJSON.Location() != time.UTC {
				t.Errorf("JSON has %v", inJSON)
			}
			page := l.path("report.html")
			anyVerdict(s, "v", "--html", page)
			onPage := shownTime.FindAllStringSubmatch(string(must.Get(os.ReadFile(page))), -1)
			if len(onPage) == 0 || slices.ContainsFunc(onPage, func(match []string) bool { return match[2] != "UTC" }) {
				t.Errorf("the page shows %q", onPage)
			}
		})
	}
}
