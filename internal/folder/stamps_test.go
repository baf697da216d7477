//go:build linux || darwin

package folder

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A routine puts one source again and again.
type routine struct {
	*volume
	Source
	t *testing.T
}

func newRoutine(t *testing.T, dir string) *routine {
	return &routine{newVolume(t), Source{Path: dir, Stamps: t.TempDir() + "/cache/stamps", Now: later}, t}
}

// put returns the small files that it read, and checks that the snapshot is that of a first put.
func (r *routine) put() (opened []string) {
	r.t.Helper()
	r.Withhold = func(path string, _ []byte) string {
		opened = append(opened, must.Get(filepath.Rel(r.Path, path)))
		return ""
	}
	var done uint64
	r.Progress = func(bytes uint64) { done += bytes }
	must.Get(r.read(&r.Source))
	if r.Remember(); r.root.Sum() != volumeOf(r.t, r.Path).root.Sum() || done != r.root.Size {
		r.t.Errorf("a change was missed, or the progress of %d is not %d", done, r.root.Size)
	}
	return opened
}

func (r *routine) wantRead(want ...string) {
	r.t.Helper()
	if got := r.put(); !slices.Equal(got, want) {
		r.t.Errorf("it read %q, want %q", got, want)
	}
}

// editUnseen changes a file, but not its size or time. It stands in for the two minutes in which the system's clock would surely tick.
func editUnseen(t *testing.T, path string) {
	before := must.Get(os.Stat(path))
	data := must.Get(os.ReadFile(path))
	data[0]++
	for ticked := false; !ticked; ticked = statusOf(must.Get(os.Stat(path))).changed != statusOf(before).changed {
		check(t, errors.Join(os.WriteFile(path, data, 0), os.Chtimes(path, time.Time{}, before.ModTime())))
	}
}

func TestOnlyWhatChangedIsRead(t *testing.T) {
	all := []string{"a/b/c", "a/b.c", "a!/x", "a.b", "a0", "d/e", "f", "g"}
	r := newRoutine(t, folderOf(t, all...))
	r.wantRead(all...)
	r.wantRead()
	for _, path := range all {
		editUnseen(t, filepath.Join(r.Path, path))
		r.wantRead(path)
	}
	t.Chdir(r.Path)
	check(t, errors.Join(os.RemoveAll("a/b"), os.WriteFile("a/b", nil, 0o644), os.Remove("f"), os.Rename("d", "f"), os.WriteFile("0", []byte("new"), 0o644)))
	r.wantRead("0", "a/b", "f/e")
	r.wantRead()
	r.Reread = true
	if read := r.put(); len(read) != len(all) {
		t.Error(read)
	}
	r.Reread = false
	r.wantRead()
	out := t.TempDir() + "/out"
	must.Get(r.restore(Destination{Path: out}))
	check(t, treediff.CompareFully(r.Path, out))
}

func TestASingleFileIsStampedToo(t *testing.T) {
	r := newRoutine(t, folderOf(t, "file")+"/file")
	r.wantRead(".")
	r.wantRead()
	editUnseen(t, r.Path)
	r.wantRead(".")
}

func TestAFreshFileGetsNoStamp(t *testing.T) {
	r := newRoutine(t, folderOf(t, "dated-back", "dated-far-ahead", "dated-then", "new"))
	check(t, errors.Join(os.Chtimes(r.Path+"/dated-back", time.Time{}, time.Unix(1, 0)), os.Chtimes(r.Path+"/dated-then", time.Time{}, later()),
		os.Chtimes(r.Path+"/dated-far-ahead", time.Time{}, later().Add(time.Hour))))
	r.Now = nil
	all := r.put()
	r.Now = later
	r.wantRead(all...)
	r.wantRead("dated-then")
}

func TestAFileThatChangedWhileItWasReadGetsNoStamp(t *testing.T) {
	r := newRoutine(t, folderOf(t, "log"))
	check(t, os.WriteFile(r.Path+"/log", []byte(strings.Repeat("line\n", smallFile)), 0o644))
	r.Progress = func(uint64) { check(t, os.Chtimes(r.Path+"/log", time.Time{}, time.Unix(1, 0))) }
	must.Get(r.read(&r.Source))
	if r.Remember(); textOf(r.Stamps) != stampsHeader {
		t.Errorf("%q", textOf(r.Stamps))
	}
}

func TestBadStampsOnlyCauseReading(t *testing.T) {
	r := newRoutine(t, folderOf(t, "a/b", "a/c"))
	r.put()
	stale := textOf(r.Stamps)
	editUnseen(t, r.Path+"/a/c")
	foreign := newRoutine(t, folderOf(t, "a/b", "a/c"))
	foreign.put()
	bad := []string{stale, textOf(foreign.Stamps), stampsHeader + "\x00\xff\xff\xff\xff\xff\xff\xff\xff\x7f"}
	for i := len(stampsHeader) - 1; i < len(stale); i++ {
		bad = append(bad, stale[:i], stale[:i]+string([]byte{^stale[i]})+stale[i+1:])
	}
	before := r.root
	for _, stamps := range bad {
		check(t, os.WriteFile(r.Stamps, []byte(stamps), 0o600))
		if r.root = before; !slices.Contains(r.put(), "a/c") {
			t.Errorf("%q hid a change", stamps)
		}
	}
	// The stamps are now right, but they are not those of the parent.
	r.root = before
	r.wantRead("a/c")
	r.edit("a/b", func(e *snapshot.Entry) { e.Attributes = []snapshot.Attribute{{Name: []byte("user.a")}} })
	r.wantRead("a/b")
	check(t, os.Remove(r.Stamps))
	r.wantRead("a/b", "a/c")
	r.Stamps = r.Path + "/a/b/cannot-be-written"
	r.wantRead("a/b", "a/c")
}

func TestALostPageOfTheParentOnlyCausesReading(t *testing.T) {
	r := newRoutine(t, folderOf(t, "a/x", "b/y", "c"))
	r.put()
	r.Lose(r.find("a").Pieces[0].ID)
	r.wantRead("a/x")
	r.Lose(r.root.Pieces[0].ID)
	r.wantRead("a/x", "b/y", "c")
	if _, err := r.Read(t.Context(), r.writer(), snapshot.NewReader(offline{r.volume}), &r.root); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("offline: %v", err)
	}
}

type offline struct{ *volume }

func (offline) Get(context.Context, snapshot.ID) ([]byte, error) { return nil, os.ErrDeadlineExceeded }

func TestStampsComeIntoForceOnlyWhenRemembered(t *testing.T) {
	r := newRoutine(t, folderOf(t, "a"))
	for range 3 {
		must.Get(r.read(&r.Source))
	}
	wantNames(t, filepath.Dir(r.Stamps), "stamps.new")
	r.wantRead("a")
	wantNames(t, filepath.Dir(r.Stamps), "stamps")
	ctx, interrupt := context.WithCancel(t.Context())
	interrupt()
	if _, err := r.Read(ctx, r.writer(), nil, nil); err == nil {
		t.Error("it was not interrupted")
	}
	r.Remember()
	wantNames(t, filepath.Dir(r.Stamps), "stamps")
	r.wantRead()
}

func TestASurveyShowsEveryChangeButTheHomes(t *testing.T) {
	dir := folderOf(t, "a/b", "c", "home/key")
	t.Chdir(dir)
	source := &Source{Path: dir, Home: dir + "/home"}
	last := must.Get(source.Survey(t.Context()))
	if last.Settled {
		t.Error("fresh files are settled")
	}
	source.Now = later
	check(t, errors.Join(os.WriteFile("home/new", nil, 0o600), os.Chtimes("home", time.Time{}, later())))
	if now := must.Get(source.Survey(t.Context())); !now.Settled || now.Digest != last.Digest {
		t.Errorf("a change in the home made %+v of %+v", now, last)
	}
	for i, change := range []func() error{
		func() error { editUnseen(t, "a/b"); return nil },
		func() error { return os.Chmod("a", 0o700) },
		func() error { return os.Rename("c", "a/c") },
		func() error { return os.Symlink("a", "link") },
		func() error { return os.Remove("a/c") },
		func() error { return os.Chtimes("a", time.Time{}, later()) },
	} {
		check(t, change())
		now := must.Get(source.Survey(t.Context()))
		if now.Digest == last.Digest {
			t.Errorf("change %d does not show", i)
		}
		last = now
	}
	if last.Settled {
		t.Error("a fresh folder is settled")
	}
	check(t, os.Symlink("a/b", "alias"))
	if must.Get((&Source{Path: "a/b"}).Survey(t.Context())).Digest == must.Get((&Source{Path: "alias"}).Survey(t.Context())).Digest {
		t.Error("the name of a single file does not show")
	}
}
