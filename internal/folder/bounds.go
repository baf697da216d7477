package folder

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// bounds know where in a destination a restore may act.
type bounds struct {
	home   []fs.FileInfo   // the home, and the links that lead to it
	mounts map[string]bool // by their paths from the top
	only   map[string]bool // see Destination.Only
}

func newBounds(d Destination, top string) *bounds {
	b := &bounds{mounts: map[string]bool{}, only: map[string]bool{}}
	if home, err := os.Stat(d.Home); err == nil {
		b.home = append(linksOn(d.Home), home)
	}
	for _, point := range mountPoints(top) {
		if at, err := filepath.Rel(top, point); err == nil {
			b.mounts[filepath.ToSlash(at)] = true
		}
	}
	for _, at := range d.Only {
		b.only[at] = true
	}
	return b
}

func linksOn(path string) (links []fs.FileInfo) {
	path, _ = filepath.Abs(path) // without it there are none to find
	for ; filepath.Dir(path) != path; path = filepath.Dir(path) {
		if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSymlink != 0 {
			links = append(links, info)
		}
	}
	return links
}

func (b *bounds) isHome(info fs.FileInfo) bool {
	return slices.ContainsFunc(b.home, func(home fs.FileInfo) bool { return os.SameFile(home, info) })
}

// isMounted reports whether an entry of a folder is another file system. Files are not judged by their device, which
// on an overlay is not their folder's.
func (b *bounds) isMounted(at string, info, folder fs.FileInfo) bool {
	return b.mounts[at] || info.IsDir() && !sameDevice(info, folder)
}

// isWanted is false for a folder that only leads to the paths that were asked for.
func (b *bounds) isWanted(at string) bool {
	for len(b.only) > 0 && !b.only[at] {
		slash := strings.LastIndexByte(at, '/')
		if slash < 0 {
			return false
		}
		at = at[:slash]
	}
	return true
}
