//go:build unix

package exclude

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	encodings "golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/seeded"
)

// reaches reports whether a walk of /home/me would come to a path below it.
func reaches(rules *Rules, path string) bool {
	scope := rules.Top()
	for name := range strings.SplitSeq(path, "/") {
		if scope.Excludes(name) {
			return false
		}
		scope = scope.Enter(name, func(Marker) bool { return false })
	}
	return true
}

func want(t *testing.T, options Options, excluded, kept string) {
	t.Helper()
	rules := must.Get(New(options, "/home/me"))
	for paths, reached := range map[string]bool{excluded: false, kept: true} {
		for path := range strings.FieldsSeq(paths) {
			if reaches(rules, path) != reached {
				t.Errorf("with %+v, %q is kept: %t", options, path, !reached)
			}
		}
	}
}

func fileWith(t *testing.T, contents string) string {
	path := filepath.Join(t.TempDir(), "excludes")
	if err := os.WriteFile(path, []byte(contents), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestPatterns(t *testing.T) {
	for _, test := range []struct{ patterns, excluded, kept string }{
		{"*.go", "a.go x/y/.go a.go/inside", "a.goo go a.GO"},
		{"build/", "build x/build x/build/y", "builds x/rebuild"},
		{"a//b", "a/b x/a/b/c", "a b a/x/b"},
		{"./a//b ./*.o", "a/b a/b/c x.o", "a b x/a/b a/x.o"},
		{"./*/* !./a/keep", "a/b b/keep", "a a/keep"},
		{"me/a", "me/a x/me/a", "a x/a"},
		{"**/me/** home/** me/* home/*/*", "me/a x/home/b", "a x/b"},
		{"/home/** /**/me/** /home/**/*", "x/me/a", "a x/b"},
		{"/home/**/*.o", "a.o x/a.o", "a"},
		{"*.o !me", "a.o", "me/a.o"},
		{"caf\u00e9 e\u0301t\u00e9", "cafe\u0301 \u00e9te\u0301", "cafe"},
		{`"quoted" 'too'`, `quoted too "quoted"`, "other"},
		{"/home/me/a", "a a/b", "x/a x/home/me/a"},
		{"/a", "", "a"},
		{"/home/*/.cache", ".cache", "x/.cache"},
		{"foo/**/bar", "foo/bar x/foo/a/b/bar/c", "foo bar foo/a/bars"},
		{"foo/**", "foo foo/a", "food"},
		{"a**z", "az abz", "a/z"},
		{`?[0-9] \*x [[]`, "a1 é2 *x [", "a ab ax"},
		{"*.log !keep.log", "a.log", "keep.log x/keep.log"},
		{"!keep.log *.log", "keep.log", ""},
		{"/home/me/* !/home/me/code *.o", "music code/a.o", "code code/x/a.c"},
		{"out !out/keep", "out/keep", ""},
		{"*.o !/home", "", "a.o"},
		{"home me /home/me /", "x/home me", "a x/b"},
		{"/home/me/**", "a", ""},
		{"caf\xe9*", "caf\xe9s", "caf\xe8s cafés"},
	} {
		want(t, Options{Patterns: strings.Fields(test.patterns)}, test.excluded, test.kept)
	}
	want(t, Options{IPatterns: []string{"*.JPG", "!Keep.*", "/HOME/me/Été", "X\xe9"}}, "a.jpg b.Jpg éTÉ x\xe9", "KEEP.jpg x\xe8")
	want(t, Options{Patterns: []string{"", "!a"}, IPatterns: []string{"A"}}, "a", "b")
	var none *Rules
	if !reaches(none, "a/b") || none.TooLarge(1<<60) || none.OneFileSystem() {
		t.Error("no rules exclude something")
	}
}

func matchesByDefinition(parts, path []string) bool {
	switch {
	case len(parts) == 0:
		return len(path) == 0
	case parts[0] == anyFolders:
		return matchesByDefinition(parts[1:], path) || len(path) > 0 && matchesByDefinition(parts, path[1:])
	}
	return len(path) > 0 && must.Get(filepath.Match(parts[0], path[0])) && matchesByDefinition(parts[1:], path[1:])
}

func TestMatchingAgreesWithItsDefinition(t *testing.T) {
	seeded.Check(t, 5000, func(t *rapid.T) {
		parts := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "*", anyFolders}), 0, 6).Draw(t, "parts")
		path := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b"}), 1, 7).Draw(t, "path")
		if got := glob(parts).matches(path[:len(path)-1], path[len(path)-1]); got != matchesByDefinition(parts, path) {
			t.Fatal(got)
		}
		split := rapid.IntRange(0, len(path)-1).Draw(t, "split")
		matchesRest := func(rest glob) bool { return matchesByDefinition(rest, path[split:]) }
		if got := slices.ContainsFunc(glob(parts).below(path[:split]), matchesRest); got != matchesByDefinition(parts, path) {
			t.Fatal("from below:", got)
		}
	})
	want(t, Options{Patterns: []string{"b/" + strings.Repeat("**/a/", 30)}}, "", strings.Repeat("a/", 200)+"a")
}

func TestAFileIsReadHoweverItWasSaved(t *testing.T) {
	t.Setenv("PLACE", "/home/me")
	const contents = "# $UNSET [\n\n  *.tmp\t\n$PLACE/a\n${PLACE}/b\n$$RECYCLE.BIN\n~$*\nété\nc#d\n!keep.tmp"
	wide := func(order encodings.Endianness, mark encodings.BOMPolicy) string {
		return must.Get(encodings.UTF16(order, mark).NewEncoder().String(strings.ReplaceAll(contents, "\n", "\r\n")))
	}
	for _, saved := range []string{
		contents, "\ufeff" + contents, strings.ReplaceAll(contents, "\n", "\r"),
		wide(encodings.LittleEndian, encodings.UseBOM), wide(encodings.BigEndian, encodings.UseBOM),
	} {
		want(t, Options{Patterns: []string{"keep.*"}, Files: []string{fileWith(t, saved)}}, "x.tmp a b $RECYCLE.BIN ~$doc été c#d keep.it", "x/a c keep.tmp")
	}
	want(t, Options{Files: []string{fileWith(t, "\ufeffa\r\ncaf\xe9\rb\x1a"), fileWith(t, "")}}, "a caf\xe9 b", "café")

	unmarked := fileWith(t, wide(encodings.LittleEndian, encodings.IgnoreBOM))
	_, err := New(Options{Files: []string{unmarked}}, ".")
	if !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), "UTF-16 without a byte-order mark") {
		t.Errorf("UTF-16 without a mark: %v", err)
	}
}

func TestMistakesAreRefusedAndPlaced(t *testing.T) {
	t.Setenv("EMPTY", "")
	for _, line := range []string{"$STORNAD_UNSET/*", "$EMPTY/*", "${}/*", "${HOME/*", "a*[", "x/[a-/y", `a\`, "!"} {
		path := fileWith(t, "fine\r\n\r\n"+line)
		if _, err := New(Options{Files: []string{path}}, "."); !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), path+", line 3") {
			t.Errorf("%s: %v", line, err)
		}
	}
	for named, options := range map[string]Options{
		`"a["`: {Patterns: []string{"a["}}, `"B["`: {IPatterns: []string{"B["}},
		"missing": {Files: []string{t.TempDir() + "/missing"}}, "excludes": {Files: []string{fileWith(t, "\x7fELF\x00\x00")}},
		`":header"`: {IfPresent: []string{":header"}}, `"a/b"`: {IfPresent: []string{"a/b"}}, `".."`: {IfPresent: []string{".."}},
	} {
		if _, err := New(options, "/home/me"); !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), named) {
			t.Errorf("%s: %v", named, err)
		}
	}
}

func TestAMarkerKeepsOnlyItself(t *testing.T) {
	var asked []Marker
	top := must.Get(New(Options{IfPresent: []string{".nobackup", "tag:a:b"}, Caches: true}, ".")).Top()
	marked := top.Enter("x", func(m Marker) bool {
		asked = append(asked, m)
		return m.Name != "tag"
	})
	if !slices.Equal(asked, []Marker{{".nobackup", ""}, {"tag", "a:b"}, cacheMarker}) {
		t.Error(asked)
	}
	if top.Excludes("x") || !marked.Excludes("tag") || marked.Excludes(".nobackup") || marked.Excludes("CACHEDIR.TAG") {
		t.Errorf("%+v", marked)
	}
}
