//go:build unix

package exclude

import (
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
)

// homeWithLinks makes disk/[me], which is the home by the link "home", and goes to the folder around both.
func homeWithLinks(t *testing.T) string {
	dir := must.Get(filepath.EvalSymlinks(t.TempDir()))
	t.Chdir(dir)
	t.Setenv("HOME", dir+"/home")
	err := errors.Join(
		os.MkdirAll("disk/[me]/private", 0o755), os.MkdirAll("disk/[me]/work/private", 0o755), os.MkdirAll("disk/[me]/[2020] tax", 0o755),
		os.Symlink("disk/[me]", "home"), os.Symlink("home/private", "shortcut"), os.Symlink("home/work", "work"), os.Symlink("private", "home/alias"),
	)
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestSpellingsOfOneFolder(t *testing.T) {
	dir := homeWithLinks(t)
	patterns := []string{
		"~/private", "~/private/", "~//./private", "~/priv*", "$HOME/private", "${HOME}/private", `"~/private"`, "./private",
		dir + "/home/private", dir + "/disk/[me]/private", dir + "/disk/*/private", dir + "/home/work/../private", dir + "/work/../private",
		dir + "/shortcut", "~/alias", "home/private", "./home/private", "disk/[me]/private", "../" + filepath.Base(dir) + "/home/private",
	}
	for _, source := range []string{"home", "home/", dir + "/home", "disk/[me]", "work/.."} {
		for _, pattern := range patterns {
			for form, options := range map[string]Options{
				"flag": {Patterns: []string{pattern}}, "flag that ignores case": {IPatterns: []string{pattern}}, "file": {Files: []string{fileWith(t, pattern)}},
			} {
				rules := must.Get(New(options, source))
				loaded := must.Get(Load(must.Get(codec.Decode[Saved](codec.Encode(rules.Save())))))
				for _, r := range []*Rules{rules, loaded} {
					if reaches(r, "private") || !reaches(r, "work/private") {
						t.Errorf("%s, as a %s, for the source %s: %v", pattern, form, source, r.Save())
					}
				}
			}
		}
	}
}

func TestSpellingsThatAreNoWildcards(t *testing.T) {
	homeWithLinks(t)
	for _, pattern := range []string{"~/[2020] tax", "./[2020] tax", "home/[2020] tax", "[2020] tax", "[2020] *", "disk/[me]/[2020] tax"} {
		if reaches(must.Get(New(Options{Patterns: []string{pattern}}, "home")), "[2020] tax") {
			t.Errorf("%s leaves the folder in", pattern)
		}
	}
}

func TestSpellingsThatMustNotEmptyTheSource(t *testing.T) {
	dir := homeWithLinks(t)
	for _, pattern := range []string{"~", "~/", "home", "home/*", "home/**", "**/home/**", "disk/**", dir + "/**", dir + "/*", ".", "..", "./"} {
		if rules := must.Get(New(Options{Patterns: []string{pattern}}, "home")); !reaches(rules, "work/private") {
			t.Errorf("%s: %+v", pattern, rules.Save())
		}
	}
}

func TestSpellingsThroughTheSource(t *testing.T) {
	homeWithLinks(t)
	if rules := must.Get(New(Options{Patterns: []string{"home/*", "!home/work"}}, "home")); reaches(rules, "private") || !reaches(rules, "work/a") {
		t.Errorf("picking one folder: %+v", rules.Save())
	}
	if rules := must.Get(New(Options{Patterns: []string{"alias/diary"}}, "home")); reaches(rules, "private/diary") || !reaches(rules, "private/a") {
		t.Errorf("through a link: %+v", rules.Save())
	}
}

func TestTheHomeIsFoundWithoutItsVariable(t *testing.T) {
	t.Setenv("HOME", "")
	if reaches(must.Get(New(Options{Patterns: []string{"~/private"}}, must.Get(user.Current()).HomeDir)), "private") {
		t.Error("it is stored")
	}
}

func TestWarnings(t *testing.T) {
	dir := homeWithLinks(t)
	for pattern, want := range map[string]string{
		"~/private": "", "~/work/private": "", "priv*": "", "*.none": "", "!/kept": "", "other/private": "", "home/private": "", "**/home/**": "",
		"~/typo": "matches nothing", "/elsewhere": "matches nothing", "./typo": "matches nothing",
		"$STORNAD_UNSET/private": "matches nothing", "~no-such-user/private": "matches nothing",
		"*/private": "so private is stored", "**/home/private": "so private is stored",
		"~/alias": dir + "/disk/[me]/private is left out",
	} {
		for _, options := range []Options{{Patterns: []string{pattern}}, {IPatterns: []string{pattern}}} {
			rules := must.Get(New(options, "home"))
			rules.Top().Meet("private", true)
			rules.Top().Meet("work", false)
			if said := strings.Join(rules.Warnings(), "; "); !strings.Contains(said, want) || want == "" && said != "" {
				t.Errorf("%s: %q", pattern, said)
			}
		}
	}
}
