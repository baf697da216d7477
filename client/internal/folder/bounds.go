package folder

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// bounds know where in a destination a restore may act.
type bounds struct {
	home   fs.FileInfo     // nil if there is none
	mounts map[string]bool // by their paths from the top
	only   map[string]bool // see Destination.Only
}

func newBounds(d Destination, top string) *bounds {
	b := &bounds{mounts: map[string]bool{}, only: map[string]bool{}}
	b.home, _ = os.Stat(d.Home) // one that is not there needs no sparing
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

func (b *bounds) isHome(info fs.FileInfo) bool { return b.home != nil && os.SameFile(b.home, info) }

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
