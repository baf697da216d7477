package exclude

import (
	"path"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// anyFolders is the part of a glob that matches any number of names, or none.
const anyFolders = "**"

// A glob matches a whole path, name by name.
type glob []string

// matches works from the name backwards, where most globs fail at once. It only
// ever returns to the latest anyFolders, so that many of them cannot make it slow.
func (g glob) matches(folders []string, name string) bool {
	part, at := len(g)-1, len(folders)
	wild, wildAt := -1, 0
	for at >= 0 {
		component := name
		if at < len(folders) {
			component = folders[at]
		}
		switch {
		case part >= 0 && g[part] == anyFolders:
			if part == 0 {
				return true
			}
			wild, wildAt, part = part, at, part-1
		case part >= 0 && matchesPart(g[part], component):
			part, at = part-1, at-1
		case wild < 0:
			return false
		default:
			wildAt--
			part, at = wild-1, wildAt
		}
	}
	return !slices.ContainsFunc(g[:part+1], func(left string) bool { return left != anyFolders })
}

// matchesPart is false for a malformed part.
func matchesPart(part, name string) bool {
	matched, _ := path.Match(part, name)
	return matched
}

// below returns each way in which the glob can go on inside a folder. An empty one says that it matches the folder.
func (g glob) below(folder []string) (rests []glob) {
	// reached[i] says that the parts before i match the names so far.
	reached := make([]bool, len(g)+1)
	reached[0] = true
	for _, name := range folder {
		next := make([]bool, len(reached))
		for i, part := range g {
			switch {
			case !reached[i]:
			case part == anyFolders:
				next[i], reached[i+1] = true, true
			case matchesPart(part, name):
				next[i+1] = true
			}
		}
		reached = next
	}
	for i := range reached {
		if reached[i] {
			rests = append(rests, g[i:])
		}
	}
	return rests
}

// isCatchAll reports whether the glob has nothing but stars.
func (g glob) isCatchAll() bool {
	return !slices.ContainsFunc(g, func(part string) bool { return strings.Trim(part, "*") != "" })
}

// quote returns the glob that matches just this path.
func quote(names []string) glob {
	escaper := strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)
	return mapNames(names, escaper.Replace)
}

func mapNames(names []string, change func(string) string) []string {
	changed := make([]string, len(names))
	for i, name := range names {
		changed[i] = change(name)
	}
	return changed
}

// normalize gives one form to the two ways of writing an accented letter.
func normalize(name string) string { return norm.NFC.String(name) }

// fold lowers the case of a name too, and keeps the bytes that are not UTF-8.
func fold(name string) string {
	name = normalize(name)
	if utf8.ValidString(name) {
		return strings.ToLower(name)
	}
	var folded []byte
	for len(name) > 0 {
		r, size := utf8.DecodeRuneInString(name)
		if r == utf8.RuneError {
			folded = append(folded, name[:size]...)
		} else {
			folded = utf8.AppendRune(folded, unicode.ToLower(r))
		}
		name = name[size:]
	}
	return string(folded)
}
