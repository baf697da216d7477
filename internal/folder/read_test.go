//go:build unix

package folder

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
)

func TestAFileMayGrowWhileItIsReadButNotChange(t *testing.T) {
	original := bytes.Repeat([]byte("a line of the log\n"), 200_000)
	grow := func(file *os.File) { must.Get(file.WriteAt([]byte("more"), must.Get(file.Stat()).Size())) }
	edit := func(file *os.File) { must.Get(file.WriteAt([]byte("A"), 0)) }
	for name, test := range map[string]struct {
		meddle func(*os.File)
		stored bool
	}{
		"it grows":               {grow, true},
		"it grows fast":          {func(f *os.File) { check(t, f.Truncate(must.Get(f.Stat()).Size()+2*smallFile)) }, true},
		"it is touched":          {func(f *os.File) { check(t, os.Chtimes(f.Name(), time.Time{}, time.Now())) }, true},
		"it is edited":           {edit, false},
		"it grows and is edited": {func(f *os.File) { grow(f); edit(f) }, false},
		"it shrinks":             {func(f *os.File) { check(t, f.Truncate(3*smallFile)) }, false},
	} {
		path := filepath.Join(t.TempDir(), "log")
		check(t, os.WriteFile(path, original, 0o644))
		check(t, os.Chtimes(path, time.Time{}, time.Unix(1, 0)))
		file := must.Get(os.OpenFile(path, os.O_RDWR, 0))
		v := newVolume(t)
		_, err := v.read(&Source{Path: path, KeepGoing: true, Progress: func(uint64) { test.meddle(file) }})
		check(t, file.Close())
		if test.stored && (err != nil || v.text("") != string(original)) || !test.stored && !errors.Is(err, ErrChanged) {
			t.Errorf("%s: %d bytes, %v", name, v.root.Size, err)
		}
	}
}

func TestAFileThatFailsHalfwayIsLeftOut(t *testing.T) {
	dir := folderOf(t, "a", "z")
	busy := filepath.Join(dir, "busy")
	check(t, os.WriteFile(busy, bytes.Repeat([]byte{1}, 3*smallFile), 0o644))
	v := newVolume(t)
	listing := must.Get(v.read(&Source{Path: dir, KeepGoing: true, Progress: func(bytes uint64) {
		if bytes > smallFile {
			check(t, os.Truncate(busy, 2*smallFile))
		}
	}}))
	if !listing.Torn || !slices.Equal(v.paths(), []string{"a", "z"}) || v.text("z") != body("z") || !slices.Equal(problemPaths(listing.Problems), []string{"busy"}) {
		t.Fatalf("%+v", listing)
	}
}

func TestTheHomeIsSkippedUnderAnyName(t *testing.T) {
	dir := folderOf(t, "doc", "data/home/owner.key", "copy.key")
	link := filepath.Join(t.TempDir(), "link")
	check(t, os.Symlink(filepath.Join(dir, "data/home"), link))
	var warnings []string
	source := &Source{Path: dir, Home: link, Warn: func(w string) { warnings = append(warnings, w) }, Withhold: func(_ string, contents []byte) string {
		return map[string]string{body("copy.key"): "a key"}[string(contents)]
	}}
	v := newVolume(t)
	if must.Get(v.read(source)); !slices.Equal(v.paths(), []string{"data", "doc"}) || len(warnings) != 2 || !strings.Contains(warnings[1], "stornad home") {
		t.Errorf("it stored %q, and said %q", v.paths(), warnings)
	}
	if size := must.Get(source.Survey(t.Context())).Size; size != uint64(len(body("doc")+body("copy.key"))) {
		t.Error(size)
	}
	source.Path = filepath.Join(dir, "data/home")
	_, home := source.Survey(t.Context())
	source.Path = filepath.Join(dir, "copy.key")
	if _, key := v.read(source); !errors.Is(home, fault.ErrInput) || !errors.Is(key, fault.ErrInput) {
		t.Errorf("the home itself: %v; the key itself: %v", home, key)
	}
}

func TestAFreshFileIsReadTwiceThoughItsTimeStands(t *testing.T) {
	path := filepath.Join(t.TempDir(), "mapped")
	check(t, os.WriteFile(path, make([]byte, 2*smallFile), 0o644))
	modified := must.Get(os.Stat(path)).ModTime()
	_, err := newVolume(t).read(&Source{Path: path, Progress: func(uint64) {
		check(t, errors.Join(os.WriteFile(path, bytes.Repeat([]byte{1}, 2*smallFile), 0o644), os.Chtimes(path, time.Time{}, modified)))
	}})
	if !errors.Is(err, ErrChanged) {
		t.Fatal(err)
	}
}

func TestAllUnreadablePathsAreNamed(t *testing.T) {
	if os.Geteuid() == 0 {
		t.Skip("root reads everything")
	}
	dir := folderOf(t, "a", "b/x", "c", "d")
	t.Cleanup(func() { durable.RemoveAll(dir) })
	source, v := &Source{Path: dir, Now: later}, newVolume(t)
	for _, path := range []string{"a", "b", "d"} {
		if check(t, os.Chmod(filepath.Join(dir, path), 0)); must.Get(source.Survey(t.Context())).Settled {
			t.Errorf("it is settled without %s", path)
		}
	}
	if listing, err := v.read(source); !errors.Is(err, ErrProblems) || !slices.Equal(problemPaths(listing.Problems), []string{"a", "b", "d"}) {
		t.Errorf("%v, %v", listing.Problems, err)
	}
	source.KeepGoing = true
	if listing := must.Get(v.read(source)); len(listing.Problems) != 3 || listing.Torn || !slices.Equal(v.paths(), []string{"c"}) {
		t.Errorf("%+v", listing)
	}
}

func TestWhatIsExcludedIsNeitherReadNorSurveyed(t *testing.T) {
	dir := folderOf(t, "a.o", "keep.o", "big", "build/x", "cache/x", "cache/sub/y", "fake/CACHEDIR.TAG", "fake/x", "piped/x", "private/.nobackup", "private/x", ".nobackup")
	check(t, errors.Join(os.Truncate(dir+"/big", 1001), os.Truncate(dir+"/keep.o", 1000), unix.Mkfifo(dir+"/piped/CACHEDIR.TAG", 0o600),
		os.WriteFile(dir+"/cache/CACHEDIR.TAG", []byte("Signature: 8a477f597d28d172789f06886806bc55\n"), 0o644)))
	t.Chdir(dir)
	source, v := &Source{Path: ".", Exclude: must.Get(exclude.New(exclude.Options{
		Patterns: []string{"*.o", "!keep.o", dir + "/build"}, IfPresent: []string{".nobackup"}, Caches: true, LargerThan: 1000,
	}, "."))}, newVolume(t)
	must.Get(v.read(source))
	if got := strings.Join(v.paths(), " "); got != ".nobackup cache cache/CACHEDIR.TAG fake fake/CACHEDIR.TAG fake/x keep.o piped piped/x private private/.nobackup" {
		t.Error(got)
	}
	before := must.Get(source.Survey(t.Context()))
	check(t, errors.Join(os.Truncate("a.o", 1), os.Truncate("big", 2000), os.Remove("build/x"), os.Remove("cache/sub/y")))
	if after := must.Get(source.Survey(t.Context())); after != before || after.Size != v.root.Size {
		t.Errorf("%+v became %+v", before, after)
	}
}

func TestNamesComeInOrderFromAnyNumberOfRuns(t *testing.T) {
	want := slices.Sorted(slices.Values(append(numbered(50), "1.", "1\x01", "é")))
	dir := folderOf(t, want...)
	for _, perRun := range []int{1, 7, namesPerRun} {
		file := must.Get(os.Open(dir))
		got := slices.Collect(must.Get(readNames(file, perRun)).drain)
		if check(t, file.Close()); !slices.Equal(got, want) {
			t.Errorf("by %d: %q", perRun, got)
		}
	}
	if got := slices.Collect(names{"a\x00b\x00", "b\x00c\x00"}.drain); !slices.Equal(got, []string{"a", "b", "c"}) {
		t.Errorf("with one repeated: %q", got)
	}
}

func TestAnInterruptedReadSaysSo(t *testing.T) {
	v := newVolume(t)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	v.ctx = ctx
	source := &Source{Path: folderOf(t, "a", "b"), KeepGoing: true, Progress: func(uint64) { interrupt() }}
	_, read := v.read(source)
	if _, survey := source.Survey(ctx); !errors.Is(read, context.Canceled) || !errors.Is(survey, context.Canceled) {
		t.Error(read, survey)
	}
}

func TestSurveyJudgesTheExclusions(t *testing.T) {
	dir := folderOf(t, "a.tmp", "b.tmp")
	for name, test := range map[string]struct {
		patterns []string
		refused  bool
		warning  string
	}{
		"a star leaves nothing":     {patterns: []string{"*", "!typo"}, refused: true},
		"two stars leave nothing":   {patterns: []string{dir + "/**"}, refused: true},
		"a star leaves one":         {patterns: []string{"*", "!a.tmp"}},
		"all happen to match":       {patterns: []string{"*.tmp"}, warning: "the snapshot is empty"},
		"an absolute one is absent": {patterns: []string{dir + "/c.tmp"}, warning: "c.tmp matches nothing"},
		"an absolute one is beside": {patterns: []string{"/elsewhere"}, warning: "/elsewhere matches nothing"},
		"an absolute one matches":   {patterns: []string{dir + "/a.tmp", "a.*"}},
	} {
		t.Run(name, func(t *testing.T) {
			var said string
			source := &Source{Path: dir, Exclude: must.Get(exclude.New(exclude.Options{Patterns: test.patterns}, dir)), Warn: func(w string) { said += w }}
			_, err := source.Survey(t.Context())
			if errors.Is(err, fault.ErrInput) != test.refused || !strings.Contains(said, test.warning) || test.warning == "" && said != "" {
				t.Errorf("%v; it said %q", err, said)
			}
		})
	}
}
