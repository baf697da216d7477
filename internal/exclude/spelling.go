package exclude

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const separator = string(filepath.Separator)

// A source is the folder that is put. It turns a pattern into globs that start at that folder, however either is spelled.
type source struct {
	info    fs.FileInfo // nil if it is not there
	paths   []string    // absolute: as it was given, and through no link
	notices []string
}

func locate(path string) (*source, error) {
	given, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	s := &source{paths: []string{given}}
	s.info, _ = os.Stat(path) // the walk reports a source that is not there
	if resolved, err := filepath.EvalSymlinks(absolute(path)); err == nil && resolved != given {
		s.paths = append(s.paths, resolved)
	}
	return s, nil
}

// absolute does not clean the path, since ".." after a link is not the link's own folder.
func absolute(path string) string {
	here, err := os.Getwd()
	if err != nil || filepath.IsAbs(path) {
		return path
	}
	return here + separator + path
}

func checkSyntax(written string) error {
	body := strings.TrimPrefix(written, "!")
	if body == "" {
		return errors.New(`the exclude pattern "!" names nothing to keep`)
	}
	for _, part := range components(body) {
		if _, err := path.Match(part, ""); err != nil {
			return fmt.Errorf(`the exclude pattern %q is malformed; look for an open [ or a last \, and write [[] for a bracket itself`, written)
		}
	}
	return nil
}

// compile passes over empty patterns, which scripts give for "none". Names are compared in the form that canonical gives them.
func (s *source) compile(patterns []string, canonical func(string) string) (rules []*rule, err error) {
	picks := slices.ContainsFunc(patterns, func(written string) bool {
		body, negated := strings.CutPrefix(written, "!")
		return negated && len(s.restsOf(components(body), ".")) > 0
	})
	for _, written := range patterns {
		if written == "" {
			continue
		}
		if err := checkSyntax(written); err != nil {
			return nil, err
		}
		body, negated := strings.CutPrefix(written, "!")
		t := &translation{source: s, canonical: canonical, picks: picks, rule: rule{written: written, negated: negated}}
		t.add(body)
		if unquoted := strings.Trim(body, `"'`); len(unquoted) == len(body)-2 && unquoted != "" && body[0] == body[len(body)-1] {
			t.add(unquoted)
		}
		if negated && t.coversSource {
			rules = nil // it keeps all that the patterns before it would leave out
		}
		t.awaited = t.awaited && !negated
		rules = append(rules, &t.rule)
	}
	return rules, nil
}

// A translation collects the globs of one pattern.
type translation struct {
	rule
	source    *source
	canonical func(string) string
	// coversSource says that the pattern names the source, or a folder around it.
	coversSource bool
	// picks says that a pattern such as "!photos/2026" keeps part of the source, so that "photos/*" is meant to leave out the rest.
	picks bool
}

func (t *translation) add(body string) {
	place, found := placeNamed(body)
	if found {
		t.addPlace(place)
	}
	t.awaited = t.awaited || found || leadingPlace.MatchString(filepath.ToSlash(body))
	names := components(filepath.Clean(body))
	switch {
	case filepath.IsAbs(body) || len(names) == 0 || names[0] == "..":
		return
	case strings.HasPrefix(filepath.ToSlash(body), "./"):
		t.awaited = true
		t.addGlob(names)
	default:
		t.addFloating(names)
	}
	// The way to the last name may lead through a link in the source.
	folder, rest := resolvePrefix(filepath.Join(t.source.paths[0], filepath.Join(names...)))
	if len(rest) < len(names) {
		t.addAbsolute(slices.Concat(quote(components(folder)), rest))
	}
	// A shell completes a path from the current folder, and so through the source.
	for _, rest := range t.source.restsOf(names, ".") {
		if t.picks || !rest.isCatchAll() {
			t.addGlob(rest)
		}
	}
}

// addFloating adds a pattern that matches at any depth below the source.
func (t *translation) addFloating(names []string) {
	floating := append(glob{anyFolders}, names...)
	t.addGlob(floating)
	around := mapNames(components(t.source.paths[0]), t.canonical)
	for _, rest := range glob(mapNames(floating, t.canonical)).below(around) {
		if !rest.isCatchAll() && len(rest) < len(names) {
			t.nearMisses = append(t.nearMisses, rest)
		}
	}
}

// leadingPlace is how a pattern begins that is meant to name a place, whether or not its variable or user exists.
var leadingPlace = regexp.MustCompile(`^(\$\w+|\$\{\w+\}|~[\w.-]*)/`)

var leadingVariable = regexp.MustCompile(`^\$(\w+|\{\w+\})(/|$)`)

// placeNamed returns the absolute form of a pattern that names a place on this machine.
func placeNamed(body string) (place string, ok bool) {
	first, _, _ := strings.Cut(filepath.ToSlash(body), "/")
	switch {
	case filepath.IsAbs(body):
		return body, true
	case first == "":
		here, err := filepath.Abs(separator) // the top of the current drive, on Windows
		return here + body[1:], err == nil
	case strings.HasPrefix(filepath.ToSlash(filepath.Clean(body))+"/", "../"):
		return absolute(body), true
	case strings.HasPrefix(first, "~"):
		home, err := homeOf(first[1:])
		return home + body[len(first):], err == nil
	case leadingVariable.MatchString(body):
		value := os.ExpandEnv(first)
		return value + body[len(first):], filepath.IsAbs(value)
	}
	return "", false
}

// homeOf returns a user's home folder, or for "" this user's. A service may run with no HOME.
func homeOf(name string) (string, error) {
	lookup := func() (*user.User, error) { return user.Lookup(name) }
	if name == "" {
		if home, err := os.UserHomeDir(); err == nil {
			return home, nil
		}
		lookup = user.Current
	}
	account, err := lookup()
	if err != nil {
		return "", err
	}
	return account.HomeDir, nil
}

// addPlace adds an absolute pattern: as it is written, and with the links on its way followed.
func (t *translation) addPlace(place string) {
	t.addAbsolute(components(filepath.Clean(place)))
	folder, rest := resolvePrefix(place)
	t.addAbsolute(slices.Concat(quote(components(folder)), rest))
	if len(rest) == 1 {
		t.addLinkTarget(filepath.Join(folder, rest[0]))
	}
	// A bind mount is the same folder under a path that no link leads to.
	volume := filepath.VolumeName(place)
	for _, rest := range t.source.restsOf(components(filepath.Clean(place[len(volume):])), volume+separator) {
		t.addGlob(rest)
	}
}

// addLinkTarget leaves out the folder that a link leads to, since that is what the user knows by the link's name.
func (t *translation) addLinkTarget(link string) {
	target, err := filepath.EvalSymlinks(link)
	if err != nil || target == link {
		return
	}
	if info, err := os.Stat(target); err != nil || !info.IsDir() {
		return
	}
	before := len(t.globs)
	t.addAbsolute(quote(components(target)))
	if len(t.globs) > before && !t.negated {
		t.source.notices = append(t.source.notices, fmt.Sprintf("%s is a link, so the folder %s is left out", t.written, target))
	}
}

// addAbsolute adds what is left of an absolute glob inside the source.
func (t *translation) addAbsolute(parts glob) {
	parts = mapNames(parts, t.canonical)
	for _, path := range t.source.paths {
		names := mapNames(components(path), t.canonical)
		for depth := range len(names) + 1 {
			t.coversSource = t.coversSource || slices.ContainsFunc(parts.below(names[:depth]), func(rest glob) bool { return len(rest) == 0 })
		}
		// "/mnt/**" is meant for the whole of /mnt. It must not empty a source there, which was asked for by name.
		spansSource := slices.Contains(parts[:min(len(parts), len(names))], anyFolders)
		for _, rest := range parts.below(names) {
			if !spansSource || !rest.isCatchAll() {
				t.addGlob(rest)
			}
		}
	}
}

// addGlob adds a glob in two ways, since the brackets in "Taxes [2026]" may be no wildcard.
func (t *translation) addGlob(g glob) {
	g = mapNames(g, t.canonical)
	for _, form := range []glob{g, mapNames(g, quoteBrackets)} {
		isKnown := slices.ContainsFunc(t.globs, func(known glob) bool { return slices.Equal(known, form) })
		if len(form) > 0 && !isKnown {
			t.globs = append(t.globs, form)
		}
	}
}

func quoteBrackets(part string) string {
	if strings.Contains(part, `\`) {
		return part // it has been quoted with care already
	}
	return strings.ReplaceAll(part, "[", `\[`)
}

// restsOf follows names from a folder on, and returns what is left of them each time that they lead to the source.
func (s *source) restsOf(names []string, folder string) (rests []glob) {
	for i, name := range names {
		folder = filepath.Join(folder, name)
		info, err := os.Stat(folder)
		if err != nil {
			break
		}
		if os.SameFile(info, s.info) {
			rests = append(rests, names[i+1:])
		}
	}
	return rests
}

// resolvePrefix splits an absolute pattern into the deepest folder on its way that exists, through no link, and the rest.
// The rest has at least the last name, unless that is "..".
func resolvePrefix(place string) (folder string, rest glob) {
	volume := filepath.VolumeName(place)
	folder, rest = volume+separator, components(place[len(volume):])
	for len(rest) > 1 || len(rest) == 1 && rest[0] == ".." {
		next, err := filepath.EvalSymlinks(filepath.Join(folder, rest[0]))
		if err != nil {
			break
		}
		folder, rest = next, rest[1:]
	}
	return folder, rest
}

// components returns the names in a path, but for ".". On Windows the drive is the first.
func components(path string) []string {
	volume := filepath.VolumeName(path)
	names := strings.Split(filepath.ToSlash(path[len(volume):]), "/")
	names = slices.DeleteFunc(names, func(name string) bool { return name == "" || name == "." })
	if volume != "" {
		// As one name, which "*" matches.
		return slices.Insert(names, 0, strings.ReplaceAll(filepath.ToSlash(volume), "/", "|"))
	}
	return names
}
