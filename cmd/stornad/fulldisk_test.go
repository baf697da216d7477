//go:build root && linux

package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/node"
)

func TestAFullDisk(t *testing.T) {
	small := t.TempDir()
	check(t, syscall.Mount("tmpfs", small, "tmpfs", 0, "size=32m"))
	t.Cleanup(func() { check(t, syscall.Unmount(small, syscall.MNT_DETACH)) })
	l := newLab(t, "--storage", "1")
	l.testnet("stop", "storage-0")
	home := l.net.Home("storage-0")
	check(t, os.CopyFS(small, os.DirFS(home)))
	check(t, os.RemoveAll(home))
	check(t, os.Symlink(small, home))
	l.testnet("start", "storage-0")
	l.run(0, "put", writeNoise(t, l.path("kept"), 1, 20_000))
	l.run(0, "put", writeNoise(t, l.path("dropped"), 2, 6<<20))
	key := filepath.Join(small, "exported.key")
	l.run(0, "key", "export", "-o", key)
	exported := string(must.Get(os.ReadFile(key)))

	ballast := must.Get(os.Create(filepath.Join(small, "ballast")))
	defer ballast.Close()
	if _, err := io.Copy(ballast, noise(3, 64<<20)); err == nil {
		t.Fatal("the disk did not fill")
	}
	status := func() node.Status { return asJSON[node.Status](l.as("storage-0"), 0, "status") }
	await(t, "not even the ledger can be written", func() bool { return status().SyncError != "" })
	if code, _, stderr := l.try("put", writeNoise(t, l.path("kept"), 4, 20_000)); code != exitUnfinished || !strings.Contains(stderr, "full") {
		t.Errorf("an upload: exit code %d, %s", code, stderr)
	}
	if l.run(exitUnfinished, "key", "export", "-o", key, "--force"); string(must.Get(os.ReadFile(key))) != exported {
		t.Error("a failed write spoiled the old file")
	}
	l.run(0, "extend", "kept", "--for", "1d")
	l.slots(3)
	if report := anyVerdict(l.shell, "kept"); len(report.Deals[0].Outages) > 0 || !status().Storage.Full {
		t.Errorf("while the disk is full: %+v", report)
	}

	l.run(0, "rm", "dropped")
	await(t, "the node recovers by itself", func() bool { s := status(); return len(s.Alerts) == 0 && s.Stored == s.Slots })
	l.run(0, "put", l.path("kept"))
	l.run(0, "get", "kept", l.path("out"))
	wantNoise(t, l.path("out"), 4, 20_000)
	l.as("storage-0").run(0, "fsck")
}
