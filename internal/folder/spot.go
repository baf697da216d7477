package folder

import (
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/storna/storna/internal/exclude"
)

// A spot is a folder that the destination had before the restore.
type spot struct {
	place
	at   string // its path from the top of the restore
	info fs.FileInfo
	// scopes are the puts' rules in this folder, and keepsAll says that nothing in it may be deleted.
	scopes   []*exclude.Scope
	keepsAll bool
}

// descend moves a spot's rules on to a folder inside it.
func (s *spot) descend(name string, holds func(exclude.Marker) bool) {
	s.scopes = slices.Clone(s.scopes)
	for i, scope := range s.scopes {
		s.scopes[i] = scope.Enter(name, holds)
		s.keepsAll = s.keepsAll || s.scopes[i].Marked()
	}
}

// partSpot returns the spot of a part's folder.
func (w *writer) partSpot(p *part, folder place) (*spot, error) {
	s := &spot{place: folder, at: p.at, info: p.info, keepsAll: w.Delete == nil}
	if s.keepsAll {
		return s, nil
	}
	for _, saved := range w.Delete.Rules {
		rules, err := exclude.Load(saved)
		if err != nil {
			return nil, err
		}
		s.scopes = append(s.scopes, rules.Top())
	}
	whole := path.Join(w.Within, p.at)
	if whole == "" {
		return s, nil
	}
	names := strings.Split(whole, "/")
	for i, name := range names {
		s.descend(name, func(marker exclude.Marker) bool { return holdsAbove(p.path, names[i+1:], marker) })
		s.keepsAll = s.keepsAll || w.Delete.has(path.Join(names[:i+1]...))
	}
	return s, nil
}

// holdsAbove reports whether a marker lies in the folder from which these names lead to dir, if there is such a folder.
func holdsAbove(dir string, names []string, marker exclude.Marker) bool {
	for _, name := range slices.Backward(names) {
		if filepath.Base(dir) != name {
			return false
		}
		dir = filepath.Dir(dir)
	}
	folder, err := openPlace(os.OpenRoot, dir)
	if err != nil {
		return false
	}
	defer folder.close()
	return folder.holds(marker)
}

// inside runs use in a folder inside a spot.
func (w *writer) inside(s *spot, name string, info fs.FileInfo, use func(*spot) error) error {
	return s.enter(name, info, func(p place) error {
		inner := &spot{place: p, at: below(s.at, name), info: info, scopes: s.scopes, keepsAll: s.keepsAll || w.wasLeftOut(s, name)}
		inner.descend(name, p.holds)
		return use(inner)
	})
}

// wasLeftOut reports whether a put left out a name in a spot, or a part of what lies below it.
func (w *writer) wasLeftOut(s *spot, name string) bool {
	isExcluded := slices.ContainsFunc(s.scopes, func(scope *exclude.Scope) bool { return scope.Excludes(name) })
	return isExcluded || w.Delete.has(path.Join(w.Within, s.at, name))
}
