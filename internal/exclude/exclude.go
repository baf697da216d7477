// Package exclude decides which paths a put leaves out. Its options and its wildcards are restic's.
//
// New turns Options into Rules for one source, in which every pattern is relative to that source (see spelling.go).
// A walk begins with Rules.Top, and asks each folder's Scope about the names in it.
package exclude

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/storna/storna/internal/plumbing/fault"
)

// Options say what to leave out.
type Options struct {
	// Patterns match paths below the source. One that starts with "./" is anchored at the source, and one that starts
	// with "/" or "~" names a path on this machine. The last one that matches decides, and "!" keeps the path.
	Patterns []string
	// IPatterns are a list of their own, in which case is ignored.
	IPatterns []string
	// Files hold further Patterns, one to a line.
	Files []string
	// IfPresent lists markers, each as name[:header]. Of a folder that holds one, only the marker is kept.
	IfPresent []string
	// Caches adds the marker of the Cache Directory Tagging Specification.
	Caches bool
	// OneFileSystem keeps a folder on another file system than the source's, but nothing in it.
	OneFileSystem bool
	// LargerThan, unless it is 0, leaves out files of more bytes.
	LargerThan uint64
}

// A Marker is a file whose presence leaves out all else in its folder.
type Marker struct {
	Name string
	// Header is what the file must start with. If it is empty, anything of that name will do.
	Header string
}

var cacheMarker = Marker{"CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55"}

// Rules are Options as they apply to one source. A nil *Rules excludes nothing.
type Rules struct {
	exact, folded []*rule
	markers       []Marker
	oneFileSystem bool
	largerThan    uint64
	notices       []string
}

// A rule is one pattern as the user wrote it, and the globs that it stands for below the source.
type rule struct {
	written string
	globs   []glob
	negated bool
	// awaited says that the pattern names a place, and that no walk has met it yet.
	awaited bool
	// nearMisses are what it would match if the folders around the source counted, and missed is the first such path that is stored.
	nearMisses []glob
	missed     string
}

// New checks the options, and reads the files that they name.
func New(options Options, source string) (*Rules, error) {
	patterns := append([]string{}, options.Patterns...)
	for _, path := range options.Files {
		lines, err := readFile(path)
		if err != nil {
			return nil, err
		}
		patterns = append(patterns, lines...)
	}
	top, err := locate(source)
	if err != nil {
		return nil, fault.Input(err)
	}
	r := &Rules{oneFileSystem: options.OneFileSystem, largerThan: options.LargerThan}
	if r.exact, err = top.compile(patterns, normalize); err != nil {
		return nil, fault.Input(err)
	}
	if r.folded, err = top.compile(options.IPatterns, fold); err != nil {
		return nil, fault.Input(err)
	}
	r.notices = top.notices
	for _, marker := range options.IfPresent {
		name, header, _ := strings.Cut(marker, ":")
		if !isPlainName(name) {
			return nil, fault.Inputf("cannot exclude by the marker %q: write a file's name with no folder, as NAME or NAME:HEADER", marker)
		}
		r.markers = append(r.markers, Marker{name, header})
	}
	if options.Caches {
		r.markers = append(r.markers, cacheMarker)
	}
	return r, nil
}

func isPlainName(name string) bool {
	return name != "." && filepath.IsLocal(name) && filepath.Base(name) == name
}

// TooLarge reports whether a file is left out for its size.
func (r *Rules) TooLarge(size uint64) bool {
	return r != nil && r.largerThan > 0 && size > r.largerThan
}

// OneFileSystem reports whether folders on other file systems are stored empty.
func (r *Rules) OneFileSystem() bool { return r != nil && r.oneFileSystem }

// Warnings says where the patterns may not do what was meant. It needs a whole walk to have met the source's names.
func (r *Rules) Warnings() []string {
	if r == nil {
		return nil
	}
	warnings := slices.Clone(r.notices)
	for _, rule := range slices.Concat(r.exact, r.folded) {
		if rule.awaited {
			warnings = append(warnings, fmt.Sprintf("the exclude pattern %s matches nothing", rule.written))
		}
		if rule.missed != "" {
			warnings = append(warnings, fmt.Sprintf("the exclude pattern %s matches only below the source, so %s is stored; -e ./%[2]s leaves it out",
				rule.written, rule.missed))
		}
	}
	return warnings
}
