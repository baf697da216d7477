package folder

import (
	"io/fs"
	"path"
	"strings"

	"github.com/storna/storna/client/internal/exclude"
)

// A spot is a folder that the destination had before the restore.
type spot struct {
	place
	at   string // its path from the top of the restore
	info fs.FileInfo
	// scope is the put's rules in this folder, and keepsAll says that nothing in it may be deleted.
	scope    *exclude.Scope
	keepsAll bool
}

// partSpot returns the spot of a part's folder.
func (w *writer) partSpot(p *part, folder place) (*spot, error) {
	s := &spot{place: folder, at: p.at, info: p.info, keepsAll: w.Delete == nil}
	if s.keepsAll {
		return s, nil
	}
	rules, err := exclude.Load(w.Delete.Rules)
	if err != nil {
		return nil, err
	}
	s.scope = rules.Top()
	whole := path.Join(w.Within, p.at)
	if whole == "" {
		return s, nil
	}
	names := strings.Split(whole, "/")
	for i, name := range names {
		isLast := i == len(names)-1
		s.scope = s.scope.Enter(name, func(marker exclude.Marker) bool { return isLast && folder.holds(marker) })
		s.keepsAll = s.keepsAll || s.scope.Marked() || w.Delete.has(path.Join(names[:i+1]...))
	}
	return s, nil
}

// inside runs use in a folder inside a spot.
func (w *writer) inside(s *spot, name string, info fs.FileInfo, use func(*spot) error) error {
	return s.enter(name, info, func(p place) error {
		inner := &spot{place: p, at: below(s.at, name), info: info, scope: s.scope.Enter(name, p.holds)}
		inner.keepsAll = s.keepsAll || inner.scope.Marked() || w.wasLeftOut(s, name)
		return use(inner)
	})
}

// wasLeftOut reports whether the put left out a name in a spot, or a part of what lies below it.
func (w *writer) wasLeftOut(s *spot, name string) bool {
	return s.scope.Excludes(name) || w.Delete.has(path.Join(w.Within, s.at, name))
}
