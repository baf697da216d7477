package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
)

// awaitStatus waits until status shows a volume in a state, and wants that exit code in both modes.
func (s shell) awaitStatus(t *testing.T, state client.State, want int) {
	t.Helper()
	for _, mode := range []string{"--json=true", "--json=false"} {
		await(t, "status shows a volume that is "+string(state), func() bool {
			_, shown, _ := s.try("status", "--json")
			code, _, _ := s.try("status", mode)
			return code == want && strings.Contains(string(shown), `"state": "`+string(state)+`"`)
		})
	}
}

func TestStatusExitCode(t *testing.T) {
	l := newLab(t, "--storage", "2", "--period", "500ms")
	node := l.as("time-0")
	source := writeNoise(t, l.path("v"), 1, 1000)
	for _, home := range []shell{l.shell, node} {
		home.run(0, "put", source, "--data", "2", "--parity", "0")
		home.awaitStatus(t, client.Stored, exitDone)
	}

	t.Run("unproven", func(t *testing.T) {
		l.testnet("stop", "storage-1")
		l.awaitStatus(t, client.Unproven, exitFailed)
		node.awaitStatus(t, client.Unproven, exitFailed)
		l.testnet("start", "storage-1")
		l.awaitStatus(t, client.Stored, exitDone)
	})
	t.Run("unreadable", func(t *testing.T) {
		record := filepath.Join(must.Get(filepath.Glob(filepath.Join(l.home, "client-*")))[0], strings.Repeat("0", 64)+".volume")
		check(t, os.WriteFile(record, codec.File[int]{Kind: "volume-record", Version: 2}.Encode(0), 0o600))
		l.awaitStatus(t, client.Unreadable, exitFailed)
		l.says(exitDone, []string{"ls"}, `^0{64} .* unreadable`, `^v `, "Upgrade stornad")
		l.says(exitDone, []string{"keeper", "ls"})
		check(t, os.Remove(record))
	})
	t.Run("expired", func(t *testing.T) {
		l.run(0, "put", source, "--name", "brief", "--for", "2s")
		l.awaitStatus(t, client.Expired, exitFailed)
		l.run(0, "rm", "brief")
		l.awaitStatus(t, client.Stored, exitDone)
	})
	t.Run("damaged", func(t *testing.T) {
		for _, path := range must.Get(filepath.Glob(filepath.Join(l.net.Dir, "storage-*/chunks/*/*/*"))) {
			check(t, os.RemoveAll(path))
		}
		l.run(exitFailed, "check", "v")
		l.awaitStatus(t, client.Damaged, exitFailed)
		l.says(exitDone, []string{"ls"}, `^v .* damaged`, "was found lost")
		l.says(exitFailed, []string{"put", writeNoise(t, source, 2, 1000)}, `^Stored "v"`, "1 earlier snapshot")
	})
	t.Run("the volumes cannot be looked up", func(*testing.T) {
		l.testnet("down")
		l.run(exitUnfinished, "status")
		node.says(exitUnfinished, []string{"status"}, `^Node .* stopped`, "volumes cannot be looked up")
		node.says(exitUnfinished, []string{"status", "--json"}, `"volumes-unknown"`)
		l.as("storage-0").run(exitDone, "status")
	})
}
