package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
)

// A stage is a hidden folder on the destination's own disk. A restore is built in its "new", and then moved into place.
// Its lock shows that it is in use.
type stage struct {
	place
	dir  string
	lock *flock.Flock
}

const (
	stageLock    = "lock"
	stageMark    = "mark"
	stageNew     = "new"
	stageAnchors = "links"
	// stageOld is where earlier releases moved the files that a restore replaced.
	stageOld = "old"
)

func (s *stage) path(name string) string { return filepath.Join(s.dir, name) }

// openStage follows no link, since whoever owns the folder around a stage can swap one in.
func openStage(dir string) (*stage, error) {
	info, err := os.Lstat(dir)
	if err != nil {
		return nil, err
	}
	p, err := openSame(os.OpenRoot, dir, info)
	if err != nil {
		return nil, err
	}
	return &stage{place: p, dir: dir, lock: flock.New(filepath.Join(dir, stageLock))}, nil
}

func newStage(parent string) (*stage, error) {
	dir := durable.TempName(filepath.Join(parent, stageNew))
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot write in %s: %w", parent, withoutPath(err))
	}
	s, err := openStage(dir)
	if err != nil {
		return nil, err
	}
	disinherit(dir)
	_, _ = s.lock.TryLock()                             // where there are no locks, nobody can take it for abandoned either
	_ = s.root.WriteFile(stageMark, []byte(dir), 0o600) // without it the stage is never cleared by another
	return s, nil
}

// isStage tells a stage from a restored folder that looks like one. Its mark holds its own path.
func isStage(path string) bool {
	dir, err := resolve(path, false)
	if err != nil {
		return false
	}
	for _, name := range []string{stageLock, stageMark} {
		if info, err := os.Lstat(filepath.Join(dir, name)); err != nil || !info.Mode().IsRegular() {
			return false
		}
	}
	mark, _ := text.ReadFile(filepath.Join(dir, stageMark), int64(len(dir)))
	return string(mark) == dir
}

func (s *stage) release() {
	_ = s.lock.Close()
	s.close()
}

// remove clears the stage away, unless it holds the only copy of what a restore that never finished was to replace.
func (s *stage) remove(warn func(string)) {
	if s.has(stageOld) && s.has(stageNew) {
		warn(fmt.Sprintf("a restore was cut off while it replaced files; those are in %s, so delete %s once you do not need them", s.path(stageOld), s.dir))
		s.release()
		return
	}
	// The lock and the mark go last, so that a kill leaves a stage that is still known as one.
	err := errors.Join(s.removeAll(stageAnchors), s.removeAll(stageNew), s.removeAll(stageOld))
	if err == nil {
		_ = s.lock.Close()
		err = errors.Join(s.removeAll(stageLock), s.removeAll(stageMark))
	}
	s.release()
	if err != nil || os.Remove(s.dir) != nil {
		warn(fmt.Sprintf("the scratch folder %s could not be deleted", s.dir))
	}
}

// clearStages removes this user's stages in a folder whose restores are no longer running.
func clearStages(parent string, warn func(string)) {
	entries, _ := os.ReadDir(parent) // what cannot be listed is left as it is
	for _, entry := range entries {
		if !entry.IsDir() || !durable.IsTemp(entry.Name()) {
			continue
		}
		dir := filepath.Join(parent, entry.Name())
		if info, err := entry.Info(); err != nil || !isOwn(info) || !isStage(dir) || len(mountPoints(dir)) > 0 {
			continue
		}
		s, err := openStage(dir)
		if err != nil {
			continue
		}
		if abandoned, _ := s.lock.TryLock(); abandoned {
			s.remove(warn)
		} else {
			s.release()
		}
	}
}

// swap puts what was built in the place of a target that is absent, a file, or an empty folder.
func (s *stage) swap(t target) error {
	built, err := s.root.Lstat(stageNew)
	if err != nil {
		return err
	}
	// A file takes another's place in one step, and a folder cannot.
	if t.info != nil && built.IsDir() {
		if err := os.Remove(t.path); err != nil {
			return err
		}
	}
	if err := s.moveOut(stageNew, built, func() error { return os.Rename(s.path(stageNew), t.path) }); err != nil {
		return err
	}
	if !t.filled {
		return nil
	}
	// A folder that may be written but not read cannot be flushed.
	if err := (durable.Disk{}).SyncDir(filepath.Dir(t.path)); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}
