//go:build root && linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/mount"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/node"
)

// mounted runs the command until the test ends, and returns once the folder is there.
func mounted(s shell, volume, dir string, flags ...string) (cmd *exec.Cmd, said func() string) {
	check(s.t, os.MkdirAll(dir, 0o755))
	log := must.Get(os.CreateTemp(s.t.TempDir(), "log"))
	defer log.Close()
	cmd = s.command(append([]string{"mount", volume, dir}, flags...)...)
	cmd.Stderr, said = log, func() string { return string(must.Get(os.ReadFile(log.Name()))) }
	out := must.Get(cmd.StdoutPipe())
	check(s.t, cmd.Start())
	s.t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		_ = unix.Unmount(dir, unix.MNT_DETACH)
	})
	if line, err := bufio.NewReader(out).ReadString('\n'); !strings.HasPrefix(line, "Mounted") {
		s.t.Fatal(line, err, said())
	}
	return cmd, said
}

func TestAMountEqualsItsSource(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "3", "--period", "2s")
	source, view := filepath.Join(strings.TrimSpace(string(must.Get(exec.Command("go", "env", "GOROOT").Output()))), "src"), l.path("view")
	odd := filepath.Dir(writeNoise(t, l.path("odd/\xff name\n"), 1, 3<<20))
	check(t, errors.Join(os.Symlink("/nowhere", odd+"/link"), os.Mkdir(odd+"/empty", 0o700), os.WriteFile(odd+"/setuid", nil, 0o755), os.Chown(odd+"/setuid", 7, 8),
		os.Chmod(odd+"/setuid", 0o755|os.ModeSetuid), unix.Setxattr(odd+"/setuid", "user.note", []byte("kept"), 0), os.Truncate(odd+"/setuid", 0)))
	l.run(0, "put", odd, "--name", "v")
	l.run(0, "put", source, "--name", "v")
	cmd, _ := mounted(l.shell, "v", view)
	check(t, treediff.Compare(source, view+"/latest"))
	snapshots := must.Get(filepath.Glob(view + "/snapshots/*"))
	if len(snapshots) != 2 || !strings.HasSuffix(snapshots[0], snapshotsOf(l.shell, "v")[0].ID) {
		t.Fatal(snapshots)
	}
	check(t, treediff.CompareFully(odd, snapshots[0]))

	folder := must.Get(os.Open(view + "/latest/runtime"))
	defer folder.Close()
	names := must.Get(folder.Readdirnames(0))
	if must.Get(folder.Seek(0, io.SeekStart)); !slices.Equal(must.Get(folder.Readdirnames(0)), names) {
		t.Error("a folder that is read again has other names")
	}
	if err := os.WriteFile(view+"/latest/new", nil, 0o644); !errors.Is(err, syscall.EROFS) {
		t.Error(err)
	}
	l.says(exitInput, []string{"mount", "v", view}, "is not empty, or is mounted already")
	// The folder is still open.
	if check(t, errors.Join(cmd.Process.Signal(syscall.SIGTERM), cmd.Wait())); must.Get(mountinfo.Mounted(view)) {
		t.Error("it is still mounted")
	}

	l.run(0, "share", "v", "-o", l.path("share"))
	cmd, _ = mounted(shell{t: t, home: l.path("none")}, l.path("share"), view, "--network", l.net.NetworkFile())
	if stat := must.Get(os.Stat(snapshots[0] + "/setuid")); stat.Mode() != 0o755 || stat.Sys().(*syscall.Stat_t).Uid != 0 {
		t.Errorf("a stranger's file has the mode %v", stat.Mode())
	}
	check(t, errors.Join(exec.Command("fusermount3", "-u", view).Run(), cmd.Wait()))
}

func TestAMountsFaultIsAnIOError(t *testing.T) {
	t.Parallel()
	l, view := newLab(t, "--storage", "2", "--period", "2s"), ""
	for i, name := range []string{"a", "b", "c"} {
		writeNoise(t, l.path("v/"+name), uint64(i), 12<<20)
	}
	l.run(0, "put", l.path("v"))
	view = l.path("view")
	_, said := mounted(l.shell, "v", view, "--patience", "2s")
	// What comes before the error must be right too.
	read := func(name string, seed uint64) error {
		data, err := os.ReadFile(view + "/latest/" + name)
		if want := must.Get(io.ReadAll(noise(seed, 12<<20))); !bytes.HasPrefix(want, data) || err == nil && len(data) < len(want) {
			t.Fatal(name, "has other bytes")
		}
		return err
	}
	check(t, read("a", 0))
	l.testnet("stop", "storage-0")
	l.testnet("stop", "storage-1")
	if err := read("b", 1); !errors.Is(err, syscall.EIO) || !strings.Contains(said(), "cannot read latest/b: ") {
		t.Fatal(err, said())
	}
	l.testnet("start", "storage-1")
	await(t, "the file can be read again", func() bool { return read("b", 1) == nil })

	l.testnet("start", "storage-0")
	for _, path := range must.Get(filepath.Glob(filepath.Join(l.net.Dir, "storage-*/chunks/*/*/*"))) {
		if data := must.Get(os.ReadFile(path)); len(data) > 1<<20 {
			for at := len(data) / 2; at < len(data); at += 60_000 {
				data[at]++
			}
			check(t, os.WriteFile(path, data, 0o600))
		}
	}
	if err := read("c", 2); !errors.Is(err, syscall.EIO) {
		t.Fatal(err, said())
	}
}

// Each read has a new client, so it pays for the folder and the index too. Where pieces end depends on the key, so some offsets cost more.
func TestASmallReadOfALargeFileFetchesLittle(t *testing.T) {
	l := newLab(t, "--storage", "6", "--period", "5s")
	const size = 1 << 30
	source := must.Get(os.Open(writeNoise(t, l.path("v/large"), 1, size)))
	defer source.Close()
	l.run(0, "put", l.path("v"))
	var fetched []uint64
	for i := range int64(15) {
		ctx, unmount := context.WithCancel(t.Context())
		c, view := must.Get(must.Get(node.Open(l.home)).Client(client.Config{})), t.TempDir()
		ready, ended := make(chan struct{}), make(chan error)
		go func() {
			ended <- mount.Serve(ctx, must.Get(c.History(ctx, "v")), mount.Config{Dir: view, Warn: func(message string) { t.Error(message) }, Ready: func() error { close(ready); return nil }})
		}()
		select {
		case <-ready:
		case err := <-ended:
			t.Fatal(err)
		}
		_, before := c.Traffic()
		offset, want := size/2+i*(5<<20), make([]byte, 4096)
		must.Get(source.ReadAt(want, offset))
		// A process that reads its own mount can deadlock.
		got := must.Get(exec.Command("dd", "if="+view+"/latest/large", "bs=4096", "count=1", "skip="+strconv.FormatInt(offset/4096, 10)).Output())
		_, after := c.Traffic()
		unmount()
		if check(t, errors.Join(<-ended, c.Close())); !bytes.Equal(got, want) {
			t.Fatal("other bytes at", offset)
		}
		fetched = append(fetched, after-before)
	}
	if slices.Sort(fetched); fetched[0] < 4096 || fetched[len(fetched)/2] >= 2e6 {
		t.Error("the median is too much")
	}
	t.Log("fetched", fetched)
}
