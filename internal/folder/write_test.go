//go:build unix

package folder

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/internal/volume/snapshot"
)

func wantNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	var names []string
	for _, entry := range must.Get(os.ReadDir(dir)) {
		names = append(names, entry.Name())
	}
	if !slices.Equal(names, want) {
		t.Errorf("%s holds %q, want %q", dir, names, want)
	}
}

func TestADestinationMeansWhatTheSystemTakesItToMean(t *testing.T) {
	source := folderOf(t, "new")
	for out, lands := range map[string]string{
		"link": "far/real", "link/": "far/real", "link/.": "far/real", "chain": "far/real", "link/../beside": "far/beside",
	} {
		dir := folderOf(t, "far/real/old", "beside/precious")
		check(t, errors.Join(os.Symlink("far/real", dir+"/link"), os.Symlink("link", dir+"/chain"), os.Symlink("link/../made", dir+"/dangling")))
		must.Get(volumeOf(t, source).restore(Destination{Path: dir + "/" + out, Overwrite: true}))
		check(t, treediff.Compare(source+"/new", filepath.Join(dir, lands, "new")))
		wantNames(t, dir+"/beside", "precious")
		wantNames(t, dir, "beside", "chain", "dangling", "far", "link")
		must.Get(os.Readlink(dir + "/link"))
		dangling, planted := Destination{Path: dir + "/dangling", Trusted: true}, Destination{Path: dir + "/chain", Overwrite: true}
		if lands == "far/real" && (dangling.Check(snapshot.Folder) == nil || planted.Check(snapshot.Folder) == nil) {
			t.Error("a link was followed to nowhere, or for a stranger's volume")
		}
	}
	dir := folderOf(t, "far/real/old", "precious")
	check(t, errors.Join(os.Symlink("far/real", dir+"/link"), os.Symlink("loop", dir+"/loop")))
	t.Chdir(dir + "/link")
	must.Get(volumeOf(t, source).restore(Destination{Path: "../precious", Overwrite: true}))
	if wantNames(t, dir+"/far", "precious", "real"); (Destination{Path: dir + "/loop"}).Check(snapshot.Folder) == nil {
		t.Error("a loop of links was accepted")
	}
}

func TestARestoredLinkIsNotFollowed(t *testing.T) {
	dir := folderOf(t, "precious")
	link := newVolume(t)
	link.root = snapshot.Entry{Kind: snapshot.Link, Target: []byte("precious")}
	for range 2 {
		must.Get(link.restore(Destination{Path: dir + "/out", Overwrite: true}))
	}
	if textOf(dir+"/out") != body("precious") {
		t.Error("what the link points to was replaced")
	}
	if err := (Destination{Path: dir + "/shared"}).Check(snapshot.Link); !errors.Is(err, fault.ErrInput) {
		t.Errorf("a stranger's link: %v", err)
	}
}

func TestAFolderThatMustStayIsFilled(t *testing.T) {
	source, out := folderOf(t, "a", "locked/b"), t.TempDir()
	t.Cleanup(func() { durable.RemoveAll(source); durable.RemoveAll(out) })
	check(t, os.Chmod(source+"/locked", 0o500))
	before := must.Get(os.Stat(out))
	t.Chdir(out)
	must.Get(volumeOf(t, source).restore(Destination{Path: out}))
	if check(t, treediff.Compare(source, out)); !os.SameFile(before, must.Get(os.Stat(out))) {
		t.Error("the folder was replaced")
	}
	must.Get(volumeOf(t, source).restore(Destination{Path: ".", Overwrite: true}))
	check(t, treediff.Compare(source, out))
}

func TestWhatAppearsDuringARestoreIsNotReplaced(t *testing.T) {
	for _, replace := range []bool{false, true} {
		v, out := volumeOf(t, folderOf(t, "new")), t.TempDir()
		v.meanwhile = func() { check(t, os.WriteFile(out+"/precious", nil, 0o644)) }
		if _, err := v.restore(Destination{Path: out, Overwrite: replace}); err == nil {
			t.Error("it was restored")
		}
		wantNames(t, out, "precious")
	}
}

func TestTimesComeBackWhereverTheDiskHoldsThem(t *testing.T) {
	source := folderOf(t, "d/f")
	check(t, os.Symlink("f", source+"/d/link"))
	for _, year := range []int{1600, 1950, 2300} {
		stamp := must.Get(unix.TimeToTimespec(time.Date(year, 1, 1, 0, 0, 0, 123456789, time.UTC)))
		for _, path := range []string{"d/f", "d/link", "d", "."} {
			check(t, unix.UtimesNanoAt(unix.AT_FDCWD, filepath.Join(source, path), []unix.Timespec{stamp, stamp}, unix.AT_SYMLINK_NOFOLLOW))
		}
		out := t.TempDir() + "/out"
		must.Get(volumeOf(t, source).restore(Destination{Path: out}))
		check(t, treediff.Compare(source, out))
	}
}

func TestPrivilegeComesBackOnlyWithItsIdentity(t *testing.T) {
	source := folderOf(t, "tool")
	check(t, os.Chmod(source+"/tool", 0o755|privileges))
	mine := volumeOf(t, source).find("tool").Owner
	// To chown this means "leave it", so not even root can restore it.
	const other = math.MaxUint32
	for want, owner := range map[fs.FileMode][]uint32{
		privileges: mine, fs.ModeSetuid: {mine[0], other}, fs.ModeSetgid: {other, mine[1]}, 0: nil,
	} {
		v, warned := volumeOf(t, source), false
		d := Destination{Path: t.TempDir() + "/out", Warn: func(w string) { warned = strings.Contains(w, "out/tool") }}
		v.edit("tool", func(e *snapshot.Entry) { e.Owner = owner })
		must.Get(v.restore(d))
		if mode := must.Get(os.Stat(d.Path + "/tool")).Mode(); mode != 0o755|want || warned != (want != privileges) {
			t.Errorf("owned by %v, it came back as %v; warned: %t", owner, mode, warned)
		}
	}
	shared, out := volumeOf(t, source), t.TempDir()+"/out"
	shared.stranger = true
	must.Get(shared.restore(Destination{Path: out}))
	if mode := must.Get(os.Stat(out + "/tool")).Mode(); mode != 0o755 {
		t.Errorf("from a stranger it came back as %v", mode)
	}
}

func TestLostFilesAreAllNamedAndTheRestCanBeHad(t *testing.T) {
	source, dir := folderOf(t, "a", "b-lost", "c/d-lost", "c/e", "f-away", "g-lost"), t.TempDir()
	restored, err := volumeOf(t, source).restore(Destination{Path: dir + "/out"})
	if wantNames(t, dir); !errors.Is(err, ErrProblems) || !slices.Equal(problemPaths(restored.Problems), []string{"b-lost", "c/d-lost", "f-away"}) {
		t.Errorf("%v, %v", restored, err)
	}
	restored = must.Get(volumeOf(t, source).restore(Destination{Path: dir + "/out", KeepGoing: true}))
	wantNames(t, dir+"/out", "a", "c")
	if wantNames(t, dir+"/out/c", "e"); len(restored.Problems) != 4 || restored.Files != 2 || textOf(dir+"/out/c/e") != body("c/e") {
		t.Error(restored)
	}
	if _, err := volumeOf(t, source).restore(Destination{Path: source + "/a", KeepGoing: true, Overwrite: true}); !errors.Is(err, ErrWouldReplace) {
		t.Errorf("over a file: %v", err)
	}
	must.Get(volumeOf(t, source).restore(Destination{Path: source, KeepGoing: true, Overwrite: true, Delete: &Omissions{}}))
	wantNames(t, source+"/c", "d-lost", "e")
	wantNames(t, source, "a", "b-lost", "c", "f-away", "g-lost")
}

func TestANameThatTheDiskRefusesCostsOnlyItsOwnFiles(t *testing.T) {
	v, out := volumeOf(t, folderOf(t, "a/x", "a/y/z", "b")), t.TempDir()+"/out"
	folder := v.find("a")
	v.apply(snapshot.Edit{Path: "a"}, snapshot.Edit{Path: strings.Repeat("a", 4000), Entry: &folder})
	restored := must.Get(v.restore(Destination{Path: out, KeepGoing: true}))
	if wantNames(t, out, "b"); len(restored.Problems) != 1 || restored.Files != 1 || restored.Bytes != uint64(len(body("b"))) || textOf(out+"/b") != body("b") {
		t.Errorf("%+v", restored)
	}
}

func TestOnlyAbandonedStagesAreClearedAway(t *testing.T) {
	dir := folderOf(t, ".stornad-notes/lock")
	stageWith := func(names ...string) *stage {
		s := must.Get(newStage(dir))
		for _, name := range names {
			check(t, os.WriteFile(s.path(name), nil, 0o600))
		}
		return s
	}
	// A volume can hold a copy of a stage, or a lock that is a link.
	copied, linked := stageWith(stageNew), stageWith()
	check(t, errors.Join(copied.lock.Close(), os.WriteFile(copied.path(stageMark), []byte("/elsewhere"), 0o600),
		linked.lock.Close(), os.Remove(linked.path(stageLock)), os.Symlink(dir+"/made", linked.path(stageLock))))
	running, building, swapping, swapped := stageWith(stageNew), stageWith(stageNew), stageWith(stageNew, stageOld), stageWith(stageOld)
	defer running.lock.Close()
	check(t, errors.Join(building.lock.Close(), swapping.lock.Close(), swapped.lock.Close()))
	var warning string
	check(t, Destination{Path: dir + "/out", Warn: func(w string) { warning = w }}.Check(snapshot.Folder))
	wantNames(t, dir, slices.Sorted(slices.Values([]string{".stornad-notes", filepath.Base(copied.dir), filepath.Base(linked.dir), filepath.Base(running.dir), filepath.Base(swapping.dir)}))...)
	if !strings.Contains(warning, swapping.path(stageOld)) {
		t.Errorf("it said %q", warning)
	}
	if slices.Contains(volumeOf(t, dir).paths(), filepath.Base(running.dir)) {
		t.Error("a put stores a stage")
	}
}

func TestARestoreThatIsInterruptedReplacesNothing(t *testing.T) {
	v, out := volumeOf(t, folderOf(t, "last")), folderOf(t, "precious")
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	v.ctx, v.meanwhile = ctx, interrupt
	if _, err := v.restore(Destination{Path: out, Overwrite: true}); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
	wantNames(t, out, "precious")
}

func TestALostListingCostsOnlyItsFolder(t *testing.T) {
	v, dir := volumeOf(t, folderOf(t, "a/x", "b/y", "c-lost", "d")), t.TempDir()
	v.Lose(v.find("a").Pieces[0].ID)
	restored, err := v.restore(Destination{Path: dir + "/out"})
	if wantNames(t, dir); !errors.Is(err, ErrProblems) || !slices.Equal(problemPaths(restored.Problems), []string{"a", "c-lost"}) {
		t.Errorf("%v, %v", restored, err)
	}
	restored = must.Get(v.restore(Destination{Path: dir + "/out", KeepGoing: true}))
	if wantNames(t, dir+"/out", "a", "b", "d"); len(restored.Problems) != 2 || restored.Files != 2 {
		t.Error(restored)
	}
}

func TestManyFilesReplaceWhatWasThere(t *testing.T) {
	source, out := folderOf(t, numbered(manyEntries+1)...), folderOf(t, "old")
	var done uint64
	restored := must.Get(volumeOf(t, source).restore(Destination{Path: out, Overwrite: true, Delete: &Omissions{}, Progress: func(bytes uint64) { done += bytes }}))
	if check(t, treediff.CompareFully(source, out)); restored.Files != manyEntries+1 || restored.Bytes != done {
		t.Errorf("%+v, with progress of %d", restored, done)
	}
}
