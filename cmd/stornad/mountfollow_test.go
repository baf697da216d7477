//go:build root && linux

package main

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
)

// A mountView is a running mount.
type mountView struct {
	dir  string
	said func() string
}

func (v mountView) snapshotIDs() (ids []string) {
	for _, entry := range must.Get(os.ReadDir(v.dir + "/snapshots")) {
		_, id, _ := strings.Cut(entry.Name(), "Z-")
		ids = append(ids, id)
	}
	return ids
}

// shows reports whether latest has a file with these contents.
func (v mountView) shows(name, contents string) bool {
	data, err := os.ReadFile(filepath.Join(v.dir, "latest", name))
	return err == nil && string(data) == contents
}

func TestMountFollowsItsVolume(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "1")
	source := l.path("v")
	put := func(t *testing.T, name, contents string) string {
		check(t, os.WriteFile(filepath.Join(source, name), []byte(contents), 0o644))
		return asJSON[client.PutResult](shell{t: t, home: l.home}, 0, "put", source).Snapshot
	}
	const size = 300_000
	writeNoise(t, source+"/large", 1, size)
	first := put(t, "note", "first")
	l.run(0, "share", "v", "-o", l.path("share"))
	owner, shared := mountView{dir: l.path("owner")}, mountView{dir: l.path("shared")}
	_, owner.said = mounted(l.shell, "v", owner.dir, "--patience", "1s")
	visitor := shell{t: t, home: l.path("none")}
	_, shared.said = mounted(visitor, l.path("share"), shared.dir, "--network", l.net.NetworkFile(), "--patience", "1s")
	views := []mountView{owner, shared}
	awaitSnapshots := func(t *testing.T, ids ...string) {
		t.Helper()
		slices.Sort(ids)
		for _, v := range views {
			await(t, v.dir+" lists the snapshots", func() bool {
				return slices.Equal(slices.Sorted(slices.Values(v.snapshotIDs())), ids)
			})
		}
	}
	awaitLatest := func(t *testing.T, name, contents string) {
		t.Helper()
		for _, v := range views {
			await(t, v.dir+" shows "+contents, func() bool { return v.shows(name, contents) })
		}
	}

	var second string
	t.Run("a put appears, and what is open keeps its snapshot", func(t *testing.T) {
		var files []*os.File
		var folders []*os.Root
		for _, v := range views {
			// The kernel now knows one name's contents, and that another is absent.
			if !v.shows("note", "first") || v.shows("added", "new") {
				t.Fatal(v.dir, "does not show the first snapshot")
			}
			file, folder := must.Get(os.Open(v.dir+"/latest/large")), must.Get(os.OpenRoot(v.dir+"/latest"))
			defer file.Close()
			defer folder.Close()
			files, folders = append(files, file), append(folders, folder)
		}
		writeNoise(t, source+"/large", 2, size)
		check(t, os.WriteFile(source+"/added", []byte("new"), 0o644))
		second = put(t, "note", "other")
		awaitSnapshots(t, first, second)
		awaitLatest(t, "note", "other")
		for i, v := range views {
			check(t, treediff.Compare(source, v.dir+"/latest"))
			if !slices.Equal(must.Get(io.ReadAll(files[i])), must.Get(io.ReadAll(noise(1, size)))) {
				t.Error("the open file has changed")
			}
			if string(must.Get(folders[i].ReadFile("note"))) != "first" {
				t.Error("the open folder has changed")
			}
		}
	})
	t.Run("the newest is forgotten", func(t *testing.T) {
		paths := must.Get(filepath.Glob(l.path("*/snapshots/*" + second + "/note")))
		shell{t: t, home: l.home}.run(0, "forget", "v", second)
		awaitSnapshots(t, first)
		awaitLatest(t, "note", "first")
		for _, path := range paths {
			await(t, path+" is gone", func() bool {
				_, err := os.Stat(path)
				return errors.Is(err, fs.ErrNotExist)
			})
		}
	})
	t.Run("the network is down for a while", func(t *testing.T) {
		const warning = "the mount stays as it is"
		check(t, l.net.Down(t.Context()))
		for _, v := range views {
			await(t, v.dir+" warns", func() bool { return strings.Contains(v.said(), warning) })
			if !slices.Equal(v.snapshotIDs(), []string{first}) || !v.shows("note", "first") {
				t.Error(v.dir, "has changed")
			}
		}
		must.Get(l.net.Up(t.Context()))
		third := put(t, "note", "third")
		awaitSnapshots(t, first, third)
		awaitLatest(t, "note", "third")
		for _, v := range views {
			await(t, v.dir+" says that it is over", func() bool { return strings.Contains(v.said(), "up to date again") })
			t.Log(v.said())
		}
	})
	t.Run("the volume is removed and stored anew", func(t *testing.T) {
		shell{t: t, home: l.home}.run(0, "rm", "v")
		awaitSnapshots(t)
		put(t, "note", "anew")
		await(t, "the owner sees the new volume", func() bool { return owner.shows("note", "anew") })
		l.slots(2)
		_, err := os.Stat(shared.dir + "/latest")
		if !errors.Is(err, fs.ErrNotExist) || !strings.Contains(shared.said(), "was removed") {
			t.Error(err, shared.said())
		}
	})
}

// The mount runs as nobody in namespaces of its own, so the machine need not let plain users mount.
const plainUsersMount = `
"$0" mount v view | {
	read -r mounted || exit 1
	trap 'fusermount3 -uz "$top"' EXIT
	top=$PWD/view
	set -ex
	[ "$(id -u)" != 0 ]
	for folder in private closed private/inner; do
		cd "$top/latest/$folder"
		[ -r . ]
		[ -r file ]
		[ "$(ls file)" = file ]
		[ "$(cat file)" = contents ]
		if [ -w . ] || [ -w file ] || [ -x file ]; then exit 1; fi
	done
	[ -x "$top/latest/private/tool" ]
	[ "$("$top/latest/private/tool")" = ran ]
	[ "$(stat -c %a "$top/latest/private")" = 700 ]
	echo entered
}`

func TestMountAdmitsWhoeverMountedIt(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "1")
	source := l.path("v")
	const stranger = 7
	for folder, mode := range map[string]fs.FileMode{"private": 0o700, "closed": 0, "private/inner": 0o070} {
		dir := filepath.Join(source, folder)
		check(t, os.MkdirAll(dir, 0o700))
		check(t, os.WriteFile(dir+"/file", []byte("contents"), mode&0o666))
		check(t, errors.Join(os.Chown(dir+"/file", stranger, stranger), os.Chown(dir, stranger, stranger), os.Chmod(dir, mode)))
	}
	check(t, os.WriteFile(source+"/private/tool", []byte("#!/bin/sh\necho ran\n"), 0o700))
	check(t, os.Chown(source+"/private/tool", stranger, stranger))
	check(t, os.Chmod(source, 0o700))
	l.run(0, "put", source)
	check(t, os.Mkdir(l.path("view"), 0o755))

	cmd := exec.CommandContext(bounded(t), "sh", "-c", plainUsersMount, l.program())
	cmd.Dir = l.dir
	cmd.Env = append(os.Environ(), "STORNAD_HOME="+l.home)
	ids := []syscall.SysProcIDMap{{ContainerID: nobody, HostID: 0, Size: 1}, {ContainerID: stranger, HostID: stranger, Size: 1}}
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: ids,
		GidMappings: ids,
		AmbientCaps: []uintptr{unix.CAP_SYS_ADMIN},
	}
	said, err := cmd.CombinedOutput()
	if err != nil || !strings.Contains(string(said), "\nentered\n") {
		t.Errorf("%v\n%s", err, said)
	}
}
