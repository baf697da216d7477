//go:build unix

package folder

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/internal/volume/snapshot"
)

// wantTree compares all but the folders below dir with a list of paths.
func wantTree(t *testing.T, dir, want string) {
	t.Helper()
	var got []string
	check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			got = append(got, must.Get(filepath.Rel(dir, path)))
		}
		return err
	}))
	if !slices.Equal(got, strings.Fields(want)) {
		t.Errorf("it holds %q, want %q", got, want)
	}
}

func create(t *testing.T, dir string, paths ...string) {
	for _, path := range paths {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, path)), 0o755))
		check(t, os.WriteFile(filepath.Join(dir, path), []byte("written later"), 0o644))
	}
}

// putOf reads a source, and returns its omissions as a restore gets them.
func putOf(t *testing.T, source *Source) (*volume, *Omissions) {
	v := newVolume(t)
	listing := must.Get(v.read(source))
	file := must.Get(listing.Omissions.Store(v.ctx, v.writer()))
	return v, must.Get(ReadOmissions(v.ctx, v.reader(), &file[0]))
}

func TestMerge(t *testing.T) {
	t.Run("it overwrites what the snapshot has and leaves the rest", func(t *testing.T) {
		source, out := folderOf(t, "a", "d/b", "new/c"), t.TempDir()
		create(t, out, "a", "d/b", "d/mine", "raw/mine")
		restored := must.Get(volumeOf(t, source).restore(Destination{Path: out, Overwrite: true}))
		wantTree(t, out, "a d/b d/mine new/c raw/mine")
		if restored.Files != 3 || restored.Deleted != 0 || textOf(out+"/d/b") != body("d/b") || textOf(out+"/d/mine") != "written later" {
			t.Errorf("%+v", restored)
		}
	})
	t.Run("a reader of the old file never sees the new one", func(t *testing.T) {
		out, other := t.TempDir(), t.TempDir()+"/other"
		create(t, out, "a")
		check(t, os.Link(out+"/a", other))
		must.Get(volumeOf(t, folderOf(t, "a")).restore(Destination{Path: out, Overwrite: true}))
		if textOf(other) != "written later" || textOf(out+"/a") != body("a") {
			t.Error("the file was written in place")
		}
	})
	t.Run("it writes through no link", func(t *testing.T) {
		source, out, outside := folderOf(t, "dangling", "file", "folder/x", "inner/x", "real/y"), folderOf(t, "real/x"), folderOf(t, "x")
		check(t, errors.Join(os.Symlink(outside+"/x", out+"/file"), os.Symlink(outside, out+"/folder"), os.Symlink("real", out+"/inner"),
			os.Symlink(outside+"/new", out+"/dangling"), os.Symlink(outside, out+"/extra")))
		must.Get(volumeOf(t, source).restore(Destination{Path: out, Overwrite: true}))
		wantTree(t, out, "dangling extra file folder/x inner/x real/x real/y")
		must.Get(volumeOf(t, source).restore(Destination{Path: out, Overwrite: true, Delete: &Omissions{}}))
		check(t, treediff.Compare(source, out))
		if wantTree(t, outside, "x"); textOf(outside+"/x") != body("x") {
			t.Error("a file outside was overwritten")
		}
	})
	t.Run("a file takes a folder's place only if that costs nothing", func(t *testing.T) {
		v, out := volumeOf(t, folderOf(t, "a", "empty", "full", "was-a-file/x")), t.TempDir()
		create(t, out, "a", "full/precious", "was-a-file")
		check(t, os.Mkdir(out+"/empty", 0o755))
		restored, err := v.restore(Destination{Path: out, Overwrite: true})
		if !errors.Is(err, ErrProblems) || !slices.Equal(problemPaths(restored.Problems), []string{"full"}) || textOf(out+"/a") != "written later" {
			t.Fatalf("%+v, %v", restored, err)
		}
		must.Get(v.restore(Destination{Path: out, Overwrite: true, KeepGoing: true}))
		wantTree(t, out, "a empty full/precious was-a-file/x")
		if _, err := v.restore(Destination{Path: out, Overwrite: true, Delete: &Omissions{Paths: []uint64{hashPath("full/precious")}}}); !errors.Is(err, ErrProblems) {
			t.Errorf("over what was left out: %v", err)
		}
		must.Get(v.restore(Destination{Path: out, Overwrite: true, Delete: &Omissions{}}))
		wantTree(t, out, "a empty full was-a-file/x")
	})
	t.Run("the home is never changed", func(t *testing.T) {
		out := t.TempDir()
		create(t, out, "data/home/owner.key")
		d := Destination{Path: out, Home: out + "/data/home", Overwrite: true, Delete: &Omissions{}}
		must.Get(volumeOf(t, folderOf(t, "a")).restore(d))
		for _, planted := range []string{"data", "data/home", "data/home/owner.key"} {
			if _, err := volumeOf(t, folderOf(t, planted)).restore(d); !errors.Is(err, ErrProblems) {
				t.Errorf("%s: %v", planted, err)
			}
		}
		d.Path = d.Home
		if _, err := volumeOf(t, folderOf(t, "owner.key")).restore(d); !errors.Is(err, fault.ErrInput) || textOf(d.Home+"/owner.key") != "written later" {
			t.Error(err)
		}
	})
	t.Run("read-only folders are merged and come back read-only", func(t *testing.T) {
		source, out := folderOf(t, "locked/in/a", "new/b"), folderOf(t, "locked/in/a", "locked/gone/x")
		t.Cleanup(func() { durable.RemoveAll(source); durable.RemoveAll(out) })
		for _, dir := range []string{source + "/locked/in", source + "/locked", source + "/new", source, out + "/locked/in", out + "/locked/gone", out + "/locked", out} {
			check(t, os.Chmod(dir, 0o500))
		}
		must.Get(volumeOf(t, source).restore(Destination{Path: out, Overwrite: true, Delete: &Omissions{}}))
		check(t, treediff.Compare(source, out))
	})
	t.Run("a stranger or a made-up folder opens no folder up", func(t *testing.T) {
		shared, bucket := volumeOf(t, folderOf(t, "private/a")), newVolume(t)
		shared.stranger = true
		bucket.root = snapshot.FolderEntry("")
		bucket.apply(snapshot.Edit{Path: "private/a", Entry: new(snapshot.StreamEntry("a"))})
		for _, v := range []*volume{shared, bucket} {
			out := folderOf(t, "private/diary")
			check(t, os.Chmod(out+"/private", 0o700))
			must.Get(v.restore(Destination{Path: out, Overwrite: true}))
			if mode := must.Get(os.Stat(out + "/private")).Mode().Perm(); mode != 0o700 {
				t.Error(mode)
			}
		}
	})
	t.Run("a folder with other files keeps them private, unless it is the source", func(t *testing.T) {
		source := folderOf(t, "private/a", "plain/a")
		check(t, os.Chmod(source, 0o755))
		for inPlace, want := range map[bool]fs.FileMode{false: 0o700, true: 0o755} {
			out := folderOf(t, "diary", "private/diary", "plain/a")
			check(t, errors.Join(os.Chmod(out, 0o700), os.Chmod(out+"/private", 0o700), os.Chmod(out+"/plain", 0o700)))
			must.Get(volumeOf(t, source).restore(Destination{Path: out, Overwrite: true, InPlace: inPlace}))
			for path, want := range map[string]fs.FileMode{"": want, "/private": want, "/plain": 0o755} {
				if mode := must.Get(os.Stat(out + path)).Mode().Perm(); mode != want {
					t.Errorf("in place: %t; %q is %v", inPlace, path, mode)
				}
			}
		}
	})
	t.Run("it keeps going past a folder that it may no longer empty", func(t *testing.T) {
		out := t.TempDir()
		create(t, out, "a/precious", "b/junk")
		d := Destination{Path: out, Overwrite: true, KeepGoing: true, Delete: &Omissions{Paths: []uint64{hashPath("a/precious")}}}
		restored := must.Get(volumeOf(t, folderOf(t, "a", "b", "z")).restore(d))
		if wantTree(t, out, "a/precious b/junk z"); len(restored.Problems) != 2 || restored.Files != 1 {
			t.Errorf("%+v", restored)
		}
	})
	t.Run("it can be run again after a kill", func(t *testing.T) {
		source, out := folderOf(t, "a", "b"), t.TempDir()
		create(t, out, "b")
		killed := must.Get(newStage(out))
		create(t, killed.dir, stageNew+"/b")
		killed.release()
		must.Get(volumeOf(t, source).restore(Destination{Path: out, Overwrite: true}))
		check(t, treediff.Compare(source, out))
	})
}

func TestDelete(t *testing.T) {
	t.Run("it spares all that the put left out", func(t *testing.T) {
		dir := folderOf(t, "a", "big", "copy.key", "marked/.nobackup", "marked/x", "raw/x", "src/a.o", "src/A.TMP", "src/private/x")
		check(t, errors.Join(os.Truncate(dir+"/big", 2000), unix.Mkfifo(dir+"/pipe", 0o600)))
		v, omissions := putOf(t, &Source{
			Path: dir,
			Exclude: must.Get(exclude.New(exclude.Options{
				Patterns: []string{"raw", "*.o", "!keep.o", dir + "/src/private"}, IPatterns: []string{"*.tmp"}, IfPresent: []string{".nobackup"}, LargerThan: 1000,
			}, dir)),
			Withhold: func(path string, _ []byte) string { return map[string]string{dir + "/copy.key": "a key"}[path] },
		})
		// None of these is still what made the put leave it out.
		check(t, errors.Join(os.Truncate(dir+"/big", 1), os.Remove(dir+"/marked/.nobackup"), os.Remove(dir+"/pipe")))
		create(t, dir, "pipe", "extra", "gone/x", "new/x", "new/b.o", "new/keep.o", "cache/.nobackup", "cache/x", "large")
		check(t, errors.Join(os.Truncate(dir+"/large", 2000), unix.Mkfifo(dir+"/socket", 0o600)))
		// The rules go with the snapshot, wherever it is restored.
		out := t.TempDir() + "/moved"
		check(t, os.Rename(dir, out))
		restored := must.Get(v.restore(Destination{Path: out, Overwrite: true, Delete: omissions}))
		wantTree(t, out, "a big cache/.nobackup cache/x copy.key large marked/.nobackup marked/x new/b.o pipe raw/x socket src/A.TMP src/a.o src/private/x")
		if restored.Deleted != 5 {
			t.Errorf("%+v", restored)
		}
		create(t, out, "src/extra")
		v.root = v.find("src")
		must.Get(v.restore(Destination{Path: out + "/src", Within: "src", Overwrite: true, Delete: omissions}))
		wantTree(t, out+"/src", "A.TMP a.o private/x")
	})
	t.Run("it spares a new copy of the key, a link to the home, and what lies below a new marker", func(t *testing.T) {
		dir := folderOf(t, "t/sub/a")
		v, omissions := putOf(t, &Source{Path: dir, Exclude: must.Get(exclude.New(exclude.Options{IfPresent: []string{".nobackup"}}, dir))})
		create(t, dir, "my.key", "t/.nobackup", "t/sub/new")
		check(t, os.Symlink(t.TempDir(), dir+"/home"))
		isKey := func(contents []byte) bool { return string(contents) == "written later" }
		must.Get(v.restore(Destination{Path: dir, Overwrite: true, Delete: omissions, Home: dir + "/home", IsKey: isKey}))
		v.root = v.find("t/sub")
		must.Get(v.restore(Destination{Path: dir + "/t/sub", Within: "t/sub", Overwrite: true, Delete: omissions}))
		wantTree(t, dir, "home my.key t/.nobackup t/sub/a t/sub/new")
	})
	t.Run("it spares what could not be read", func(t *testing.T) {
		dir := folderOf(t, "a")
		check(t, os.WriteFile(dir+"/busy", []byte(strings.Repeat("x", 3*smallFile)), 0o644))
		v, omissions := putOf(t, &Source{Path: dir, KeepGoing: true, Progress: func(bytes uint64) {
			if bytes > smallFile {
				check(t, os.Truncate(dir+"/busy", 2*smallFile))
			}
		}})
		must.Get(v.restore(Destination{Path: dir, Overwrite: true, Delete: omissions}))
		if wantTree(t, dir, "a busy"); !slices.Equal(v.paths(), []string{"a"}) {
			t.Error(v.paths())
		}
	})
	t.Run("of several paths it reaches only those", func(t *testing.T) {
		source, out := folderOf(t, "a/b/x", "a/c/x", "d/e", "f"), t.TempDir()
		create(t, out, "a/b/extra", "a/c/x", "a/extra", "extra")
		check(t, os.Chmod(out+"/a", 0o700))
		v, only := volumeOf(t, source), []string{"d/e", "a/b", "a/b/x"}
		r, selection, err := v.reader().Selected(v.ctx, v.root, only)
		check(t, err)
		must.Get(Destination{Path: out, Only: only, Trusted: true, Overwrite: true, Delete: &Omissions{}}.Write(v.ctx, r, &selection))
		wantTree(t, out, "a/b/x a/c/x a/extra d/e extra")
		check(t, treediff.Compare(source+"/d", out+"/d"))
		if mode := must.Get(os.Stat(out + "/a")).Mode().Perm(); mode != 0o700 || textOf(out+"/a/c/x") != "written later" {
			t.Errorf("what was not asked for has changed: %v", mode)
		}
	})
}
