//go:build root && linux

package main

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
)

func mountAt(t *testing.T, source, target, kind string, flags uintptr, options string) string {
	check(t, os.MkdirAll(target, 0o755))
	check(t, syscall.Mount(source, target, kind, flags, options))
	t.Cleanup(func() { check(t, syscall.Unmount(target, syscall.MNT_DETACH)) })
	return target
}

func TestRestoringAmongMounts(t *testing.T) {
	l := newLab(t, "--storage", "1")
	source := filepath.Dir(writeNoise(t, l.path("v/file"), 1, 2<<20))
	l.run(0, "put", source)

	kept := writeNoise(t, l.path("usb/kept"), 2, 10)
	mountAt(t, l.path("usb"), l.path("site/deep/usb"), "", syscall.MS_BIND, "")
	l.run(0, "get", "v", l.path("site"), "--delete")
	wantNoise(t, kept, 2, 10)
	l.run(0, "get", "v", l.path("site/deep/usb"))
	check(t, treediff.Compare(source, l.path("usb")))

	// The parent's disk has no room for the volume.
	disk := mountAt(t, "tmpfs", filepath.Join(mountAt(t, "tmpfs", l.path("small"), "tmpfs", 0, "size=64k"), "disk"), "tmpfs", 0, "size=8m")
	found := writeNoise(t, disk+"/lost+found/#12", 3, 10)
	l.run(0, "get", "v", disk)
	writeNoise(t, disk+"/stale/file", 4, 10)
	l.run(exitInput, "get", "v", disk)
	l.run(0, "get", "v", disk, "--delete")
	wantNoise(t, found, 3, 10)
	wantNoise(t, disk+"/file", 1, 2<<20)
	if left := must.Get(os.ReadDir(disk)); len(left) != 1 {
		t.Errorf("it left %v", left)
	}

	// Folders of a container's image cannot be renamed.
	layers := mountAt(t, "tmpfs", l.path("layers"), "tmpfs", 0, "size=16m")
	writeNoise(t, layers+"/lower/full/old/file", 5, 10)
	check(t, errors.Join(os.Mkdir(layers+"/lower/empty", 0o755), os.Mkdir(layers+"/upper", 0o755), os.Mkdir(layers+"/work", 0o755)))
	image := mountAt(t, "overlay", l.path("image"), "overlay", 0, strings.ReplaceAll("lowerdir=@/lower,upperdir=@/upper,workdir=@/work", "@", layers))
	for _, out := range []string{image + "/empty", image + "/full"} {
		l.run(0, "get", "v", out, "--delete")
		check(t, treediff.Compare(source, out))
	}
}

func TestRestoringAcrossMounts(t *testing.T) {
	l := newLab(t, "--storage", "1")
	top := filepath.Dir(writeNoise(t, l.path("top/a"), 1, 100))
	inner := mountAt(t, "tmpfs", top+"/d/inner", "tmpfs", 0, "size=8m")
	writeNoise(t, inner+"/b", 2, 100)
	l.run(0, "put", top, "--name", "all")
	if _, _, said := l.try("put", top, "--name", "fenced", "-x"); !strings.Contains(said, "d/inner: it is another file system") {
		t.Errorf("it said %s", said)
	}

	writeNoise(t, inner+"/b", 3, 100)
	extra := writeNoise(t, inner+"/extra", 4, 100)
	l.run(0, "get", "fenced", top, "--delete")
	must.Get(os.Stat(extra))
	// What -x left out stays even where it is no mount.
	copied := writeNoise(t, l.path("copy/d/inner/b"), 5, 100)
	l.run(0, "get", "fenced", l.path("copy"), "--delete")
	wantNoise(t, copied, 5, 100)

	l.run(0, "get", "all", top, "--delete")
	wantNoise(t, inner+"/b", 2, 100)
	if left := must.Get(os.ReadDir(inner)); len(left) != 0 {
		t.Errorf("it left %v", left)
	}

	check(t, syscall.Mount("", inner, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	writeNoise(t, top+"/a", 6, 100)
	l.run(exitInput, "get", "all", top, "--force")
	wantNoise(t, top+"/a", 6, 100)
	l.run(exitIncomplete, "get", "all", top, "--force", "--keep-going")
	wantNoise(t, top+"/a", 1, 100)
}

const nobody = 65534

func TestAPlainUser(t *testing.T) {
	l := newLab(t, "--storage", "1")
	dir := must.Get(os.MkdirTemp("", "stornad-user-"))
	t.Cleanup(func() { check(t, os.RemoveAll(dir)) })
	binary, network := dir+"/stornad", dir+"/network.json"
	tool := writeNoise(t, dir+"/data/tool", 1, 10)
	writeNoise(t, dir+"/data/lost+found/x", 2, 10)
	secret := writeNoise(t, dir+"/data/private", 3, 10)
	check(t, errors.Join(
		os.WriteFile(binary, must.Get(os.ReadFile(must.Get(exec.LookPath("stornad")))), 0o755),
		os.WriteFile(network, must.Get(os.ReadFile(l.net.NetworkFile())), 0o644),
		os.Chmod(dir, 0o755), os.Chmod(dir+"/data/lost+found", 0o700), os.Chmod(secret, 0o600),
		os.Mkdir(dir+"/home", 0o700), os.Chown(dir+"/home", nobody, nobody), os.Mkdir(dir+"/mine", 0o755), os.Chown(dir+"/mine", nobody, nobody),
		os.Chown(tool, nobody, nobody), os.Chmod(tool, 0o755|fs.ModeSetuid),
	))
	asUser := func(code int, args ...string) string {
		t.Helper()
		cmd := exec.CommandContext(bounded(t), binary, append([]string{"--home", dir + "/home"}, args...)...)
		cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		said, _ := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != code {
			t.Fatalf("%s: %v\n%s", args, cmd.ProcessState, said)
		}
		return string(said)
	}
	asUser(0, "init", "--network", network)
	for _, said := range []string{asUser(exitInput, "put", "data"), asUser(exitIncomplete, "put", "data", "--keep-going")} {
		if !strings.Contains(said, "data/lost+found") || !strings.Contains(said, "data/private") {
			t.Errorf("it said %s", said)
		}
	}
	// However many puts leave paths out, the last one that did not stays.
	asUser(0, "put", "data", "--name", "nightly", "-e", "lost+found", "-e", "private", "--keep-last", "2")
	for i := range uint64(3) {
		writeNoise(t, dir+"/data/log", i, 10)
		asUser(exitIncomplete, "put", "data", "--name", "nightly", "--keep-going")
	}
	if said := asUser(0, "snapshots", "nightly"); strings.Count(said, "(partial)") != 2 || !strings.Contains(said, "3 snapshots") {
		t.Errorf("it said %s", said)
	}
	if said := asUser(exitInput, "get", "data", "new"); !strings.Contains(said, "cannot write in") {
		t.Errorf("it said %s", said)
	}
	check(t, errors.Join(os.Mkdir(dir+"/open", 0o777), os.Chmod(dir+"/open", 0o777), os.Chown(dir+"/data", nobody, nobody), os.Chmod(dir+"/data", 0o700)))
	asUser(exitIncomplete, "put", "data", "--keep-going")
	if said := asUser(exitInput, "get", "data", "open"); !strings.Contains(said, "more open") {
		t.Errorf("it said %s", said)
	}
	asUser(0, "get", "data", "mine")
	asUser(0, "get", "data", "mine", "--force")
	check(t, treediff.Compare(tool, dir+"/mine/tool"))

	shell{t: t, home: dir + "/home"}.run(0, "get", "data", dir+"/by-root")
	// Root gives the file its owner back, and so its setuid bit too.
	check(t, treediff.CompareFully(tool, dir+"/by-root/tool"))
	// A share may be a stranger's, so it gives neither.
	asUser(0, "share", "data", "-o", "home/data.share")
	l.run(0, "get", dir+"/home/data.share", dir+"/shared")
	if info := must.Get(os.Stat(dir + "/shared/tool")); info.Mode() != 0o755 || info.Sys().(*syscall.Stat_t).Uid != 0 {
		t.Errorf("restored by root from a share, it is %v, with %+v", info.Mode(), info.Sys())
	}
}
