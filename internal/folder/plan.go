package folder

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// ErrInTheWay marks a path that cannot be restored because of what the destination has there.
var ErrInTheWay = fault.Input(errors.New("something is in the way"))

// An obstacle says what.
type obstacle string

func (o obstacle) Error() string { return string(o) }

func (obstacle) Unwrap() error { return ErrInTheWay }

const (
	homeInTheWay   obstacle = "the stornad home is there"
	mountInTheWay  obstacle = "something is mounted there"
	folderInTheWay obstacle = "a folder is there, with files that would be lost"
	fileInTheWay   obstacle = "a file or a link is there, which was not asked for"
	folderIsShut   obstacle = "you may not write in that folder"
)

// plan compares the snapshot with the folders that the destination has, before anything is fetched or changed.
// It finds the parts, and the paths at which something is in the way.
func (w *writer) plan(t target, r *snapshot.Reader, root *snapshot.Entry) error {
	w.bounds = newBounds(w.Destination, t.path)
	w.shared = map[string]*snapshot.Entry{}
	w.crowded = map[string]bool{}
	w.parts = []*part{{reader: r, root: *root, path: t.path, info: t.info}}
	for i := 0; i < len(w.parts); i++ {
		if err := w.planPart(w.parts[i]); err != nil {
			return err
		}
	}
	if w.stopped() {
		return ErrProblems
	}
	return nil
}

// A planner plans one part.
type planner struct {
	*writer
	part *part
	// taken are the edits that take out of the part what it is not to restore.
	taken []snapshot.Edit
}

func (w *writer) planPart(p *part) error {
	clearStages(p.path, w.Warn)
	pl := &planner{writer: w, part: p}
	err := inPlace(os.OpenRoot, p.path, func(folder place) error {
		s, err := w.partSpot(p, folder)
		if err != nil {
			return err
		}
		return pl.folder(s, p.root)
	})
	if err != nil {
		return err
	}
	p.reader, p.root, err = p.reader.Edited(w.ctx, p.root, pl.taken)
	return err
}

func (pl *planner) folder(s *spot, folder snapshot.Entry) error {
	pl.shared[s.at] = &folder
	for child, err := range pl.part.reader.Children(pl.ctx, &folder) {
		if stripe.IsHole(err) {
			continue // building reports it
		}
		if err == nil {
			err = pl.entry(s, child)
		}
		at := below(s.at, string(child.Name))
		if errors.Is(err, ErrInTheWay) {
			pl.Problems = append(pl.Problems, Problem{at, err})
			pl.takeOut(at)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (pl *planner) takeOut(at string) {
	pl.taken = append(pl.taken, snapshot.Edit{Path: strings.TrimPrefix(at, pl.part.at)})
}

// entry returns an obstacle if the entry cannot be restored in the spot.
func (pl *planner) entry(s *spot, e snapshot.Entry) error {
	name := string(e.Name)
	at := below(s.at, name)
	there, err := s.root.Lstat(name)
	if err != nil {
		return nil // nothing is there, or building reports a name that this disk refuses
	}
	bothAreFolders := there.IsDir() && e.Kind == snapshot.Folder
	switch mounted := pl.bounds.isMounted(at, there, s.info); {
	case pl.bounds.isHome(there):
		return homeInTheWay
	case mounted && !bothAreFolders:
		return mountInTheWay
	case mounted:
		return pl.mountedFolder(s, e, there)
	case bothAreFolders:
		return pl.insideWritable(s, e, there, func(inner *spot) error { return pl.folder(inner, e) })
	case !pl.bounds.isWanted(at):
		return fileInTheWay
	case there.IsDir() && !pl.canBeEmptied(s, name, there):
		return folderInTheWay
	}
	return nil
}

// mountedFolder makes a part of what the snapshot has on another file system. If it has nothing, that is left alone.
func (pl *planner) mountedFolder(s *spot, e snapshot.Entry, there fs.FileInfo) error {
	at := below(s.at, string(e.Name))
	if e.Entries > 0 {
		if err := pl.insideWritable(s, e, there, func(*spot) error { return nil }); err != nil {
			return err
		}
		path := filepath.Join(pl.parts[0].path, filepath.FromSlash(at))
		pl.parts = append(pl.parts, &part{at: at, reader: pl.part.reader, root: e, path: path, info: there})
	}
	pl.takeOut(at)
	return nil
}

// insideWritable runs use in the destination's folder for an entry, if what the entry holds can be written there.
func (pl *planner) insideWritable(s *spot, e snapshot.Entry, there fs.FileInfo, use func(*spot) error) error {
	err := pl.inside(s, string(e.Name), there, func(inner *spot) error {
		if e.Entries > 0 && !inner.mayWrite() {
			return folderIsShut
		}
		return use(inner)
	})
	if errors.Is(err, fs.ErrPermission) {
		return folderIsShut
	}
	return err
}
