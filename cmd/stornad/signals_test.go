//go:build unix

package main

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
)

func wantExit(t *testing.T, cmd *exec.Cmd, code int) {
	t.Helper()
	if _ = cmd.Wait(); cmd.ProcessState.ExitCode() != code {
		t.Errorf("%s: %v, want exit code %d", cmd.Args[3:], cmd.ProcessState, code)
	}
}

func TestSignalsEndACommandAndLeaveNothing(t *testing.T) {
	l := newLab(t, "--storage", "1")
	const size = 3 << 20
	l.run(0, "put", writeNoise(t, l.path("v"), 1, size))

	// Nobody drains these pipes, and nobody feeds the last.
	var stuck []*exec.Cmd
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGQUIT} {
		get := l.command("get", "v", "-")
		out := must.Get(get.StdoutPipe())
		check(t, get.Start())
		must.Get(out.Read(make([]byte, 1)))
		check(t, get.Process.Signal(signal))
		stuck = append(stuck, get)
	}
	put := l.command("put", "-", "--name", "w")
	in := must.Get(put.StdinPipe())
	check(t, put.Start())
	must.Get(io.Copy(in, noise(2, 1<<20)))
	check(t, put.Process.Signal(syscall.SIGTERM))
	for _, cmd := range append(stuck, put) {
		wantExit(t, cmd, exitUnfinished)
	}

	put = l.command("put", writeNoise(t, l.path("small"), 3, 10))
	said := bufio.NewReader(must.Get(put.StderrPipe()))
	check(t, put.Start())
	must.Get(said.ReadString('\n')) // "waiting for slot"
	check(t, put.Process.Signal(syscall.SIGINT))
	last := string(must.Get(io.ReadAll(said)))
	// The slot may have come first.
	if _ = put.Wait(); !put.ProcessState.Success() && (!strings.Contains(last, "will take effect") || strings.Contains(last, "nothing is lost")) {
		t.Errorf("it said %q", last)
	}
	l.run(0, "get", "small", l.path("small-again"))

	dir := l.path("restores")
	check(t, os.Mkdir(dir, 0o755))
	staged := func() bool { return len(must.Get(filepath.Glob(dir+"/.stornad-*/new"))) > 0 }
	await(t, "a killed get leaves its work behind", func() bool {
		get := l.command("get", "v", dir+"/out", "--force")
		check(t, get.Start())
		ended := make(chan bool, 1)
		go func() { ended <- get.Wait() == nil }()
		for len(ended) == 0 && !staged() {
			continue
		}
		_ = get.Process.Kill()
		<-ended
		return staged()
	})
	l.run(0, "get", "v", dir+"/out", "--force")
	if wantNoise(t, dir+"/out", 1, size); len(must.Get(os.ReadDir(dir))) > 0 {
		t.Error("the next get did not clear it away")
	}
}
