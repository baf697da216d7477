package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/rogpeppe/go-internal/testscript"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/testnet"
)

// The test binary stands in for stornad, so these tests run real, separate processes.
func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"stornad": func() {
		// libp2p relays only between public addresses. Test namespaces use the range reserved for benchmarks as theirs.
		manet.Unroutable4 = slices.DeleteFunc(manet.Unroutable4, func(block *net.IPNet) bool { return block.String() == "198.18.0.0/15" })
		main()
	}})
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			env.Setenv("STORNAD_HOME", filepath.Join(env.WorkDir, "home"))
			env.Setenv("HOSTILE", "<b>\x1b[2J")
			env.Defer(func() {
				if network, err := testnet.Open(filepath.Join(env.WorkDir, "net")); err == nil {
					_ = network.Down(context.Background())
				}
			})
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// exit CODE ARGS runs stornad. A failure must be one line, and never a stack trace.
			"exit": func(ts *testscript.TestScript, _ bool, args []string) {
				code := 0
				if exit, ok := errors.AsType[*exec.ExitError](ts.Exec("stornad", args[1:]...)); ok {
					code = exit.ExitCode()
				}
				stderr := ts.ReadFile("stderr")
				if strconv.Itoa(code) != args[0] || strings.Contains(stderr, "goroutine ") || code > 1 && strings.Count(stderr, "\n") != 1 {
					ts.Fatalf("exit code %d, and on standard error: %s", code, stderr)
				}
			},
			// passes ARGS audits with no thresholds, and again if a busy machine made the nodes miss the very last slot.
			"passes": func(ts *testscript.TestScript, _ bool, args []string) {
				await(t, "the audit passes", func() bool {
					err := ts.Exec("stornad", slices.Concat([]string{"audit", "--min-availability", "0", "--min-coverage", "0"}, args)...)
					if err != nil && !strings.Contains(ts.ReadFile("stdout"), "proved its last slot") {
						ts.Fatalf("%v", err)
					}
					return err == nil
				})
			},
			// healthy runs status, and again if a busy machine made the nodes miss the very last slot.
			"healthy": func(ts *testscript.TestScript, _ bool, _ []string) {
				await(t, "status exits with 0", func() bool {
					err := ts.Exec("stornad", "status")
					if err != nil && !strings.Contains(ts.ReadFile("stdout"), "Nothing shows that") {
						ts.Fatalf("%v", err)
					}
					return err == nil
				})
			},
			"slots": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Check(must.Get(testnet.Open(ts.MkAbs("net"))).AwaitSlots(bounded(t), must.Get(strconv.ParseUint(args[0], 10, 64))))
			},
			"cut": func(ts *testscript.TestScript, _ bool, args []string) {
				data := ts.ReadFile(args[0])
				ts.Check(os.WriteFile(ts.MkAbs(args[1]), []byte(data[:len(data)/2]), 0o600))
			},
		},
	})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func bounded(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !done(); latest.Sleep(t.Context(), 200*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

var builtBinary = flag.String("binary", "", "the `path` of a built stornad for shells to run, in place of the test binary")

// A shell runs stornad as a user would, after any prefix.
type shell struct {
	t      testing.TB
	prefix []string
	home   string
	binary string // if not this build
}

func (s shell) program() string {
	if other := cmp.Or(s.binary, *builtBinary); other != "" {
		return other
	}
	return must.Get(exec.LookPath("stornad"))
}

func (s shell) command(args ...string) *exec.Cmd {
	line := slices.Concat(s.prefix, []string{s.program(), "--home", s.home}, args)
	return exec.CommandContext(bounded(s.t), line[0], line[1:]...)
}

func (s shell) try(args ...string) (code int, stdout []byte, stderr string) {
	cmd := s.command(args...)
	var errs bytes.Buffer
	cmd.Stderr = &errs
	stdout, _ = cmd.Output()
	return cmd.ProcessState.ExitCode(), stdout, errs.String()
}

func (s shell) run(want int, args ...string) []byte {
	s.t.Helper()
	code, stdout, stderr := s.try(args...)
	if code != want {
		s.t.Fatalf("stornad %s: exit code %d, want %d\n%s%s", strings.Join(args, " "), code, want, stdout, stderr)
	}
	return stdout
}

func asJSON[T any](s shell, want int, args ...string) (value T) {
	s.t.Helper()
	check(s.t, json.Unmarshal(s.run(want, append(args, "--json")...), &value))
	return value
}

func snapshotsOf(s shell, volume string) []client.SnapshotInfo {
	s.t.Helper()
	return asJSON[struct{ Snapshots []client.SnapshotInfo }](s, 0, "snapshots", volume).Snapshots
}

// anyVerdict returns the report of an audit whose evidence is valid.
func anyVerdict(s shell, args ...string) (report audit.Report) {
	s.t.Helper()
	code, stdout, stderr := s.try(append([]string{"audit", "--json", "--min-availability", "0", "--min-coverage", "0"}, args...)...)
	if err := json.Unmarshal(stdout, &report); err != nil || len(report.Deals) == 0 || (code == exitDone) != (report.Verdict == audit.Pass) {
		s.t.Fatalf("stornad audit %s: exit code %d\n%s%s", strings.Join(args, " "), code, stdout, stderr)
	}
	return report
}

// A lab is a test network with an owner.
type lab struct {
	shell
	dir string
	net *testnet.Net
}

func newLab(t testing.TB, flags ...string) *lab { return newLabOf(t, "", flags...) }

// newLabOf has another build of stornad found the network and run it.
func newLabOf(t testing.TB, binary string, flags ...string) *lab {
	dir := t.TempDir()
	l := &lab{shell: shell{t: t, home: filepath.Join(dir, "home"), binary: binary}, dir: dir}
	l.run(0, append([]string{"testnet", "up", "--dir", l.path("net")}, flags...)...)
	l.net = must.Get(testnet.Open(l.path("net")))
	l.net.Binary = l.program()
	t.Cleanup(func() {
		if err := l.net.Down(context.Background()); err != nil {
			t.Error(err)
		}
		for _, name := range l.net.Names {
			log, _ := os.ReadFile(filepath.Join(l.net.Home(name), testnet.LogFile))
			if bytes.Contains(log, []byte("DATA RACE")) || bytes.Contains(log, []byte("\ngoroutine ")) || t.Failed() {
				t.Errorf("%s:\n%s", name, log[max(0, len(log)-2500):])
			}
		}
	})
	l.run(0, "init", "--network", l.net.NetworkFile())
	return l
}

func (l *lab) path(name string) string { return filepath.Join(l.dir, name) }

func (l *lab) as(node string) shell { return shell{t: l.t, home: l.net.Home(node)} }

func (l *lab) testnet(args ...string) testnet.Status {
	l.t.Helper()
	return asJSON[testnet.Status](l.shell, 0, append([]string{"testnet", "--dir", l.net.Dir}, args...)...)
}

func (l *lab) node(name string) testnet.NodeStatus {
	return must.Get(l.net.NodeStatus(l.t.Context(), name))
}

func (l *lab) slots(n uint64) { check(l.t, l.net.AwaitSlots(bounded(l.t), n)) }

func noise(seed uint64, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}), size)
}

func writeNoise(t testing.TB, path string, seed uint64, size int64) string {
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	file := must.Get(os.Create(path))
	must.Get(io.Copy(file, noise(seed, size)))
	check(t, file.Close())
	return path
}

func wantNoise(t testing.TB, path string, seed uint64, size int64) {
	t.Helper()
	if !bytes.Equal(must.Get(os.ReadFile(path)), must.Get(io.ReadAll(noise(seed, size)))) {
		t.Fatal(path, "has other contents")
	}
	check(t, os.Remove(path))
}

func dealOf(t testing.TB, report audit.Report, node testnet.NodeStatus) audit.DealReport {
	t.Helper()
	at := slices.IndexFunc(report.Deals, func(d audit.DealReport) bool { return d.Provider == node.Peer })
	if at < 0 {
		t.Fatalf("no deal with %s in %+v", node.Name, report)
	}
	return report.Deals[at]
}
