package folder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/snapshot"
)

// ErrWouldReplace reports a restore that left paths out, and so did not take the place of a file.
var ErrWouldReplace = errors.New("an incomplete restore does not replace a file")

// Restored counts the regular files that a restore wrote, and lists what it left out.
type Restored struct {
	Files, Bytes uint64
	// Deleted counts the files, links and folders that Destination.Delete removed.
	Deleted uint64
	// Problems has a folder's path if part of its listing could not be fetched.
	Problems []Problem
}

// A writer is one restore under way.
type writer struct {
	Destination
	Restored
	ctx    context.Context
	owners bool // they are restored
	// wasFilled says that the destination held something. What is replaced is gone for good, so its successor must
	// then be on disk first. flushEach says that this is done path by path.
	wasFilled, flushEach bool

	parts []*part
	// shared has the snapshot's entry for each folder that the destination has too.
	shared map[string]*snapshot.Entry
	// crowded has those of them in which other entries stay.
	crowded map[string]bool
	bounds  *bounds

	building *part
	stream   *snapshot.Stream
	ahead    *snapshot.Node // taken from the stream, and not yet created
	anchors  place

	stripped, unowned, unattributed, copied, undressed, undeleted tally
}

// Write restores root and all below it. It builds everything aside before it changes the destination, and then
// moves each entry in with one rename, so no file is ever seen in part. After a kill it can be run again.
func (d Destination) Write(ctx context.Context, r *snapshot.Reader, root *snapshot.Entry) (Restored, error) {
	if d.Warn == nil {
		d.Warn = func(string) {}
	}
	t, err := d.inspect(root.Kind, "")
	if err != nil {
		return Restored{}, err
	}
	w := &writer{Destination: d, ctx: ctx, wasFilled: t.filled, owners: d.Trusted && os.Geteuid() == 0}
	err = w.write(t, r, root)
	for _, p := range w.parts {
		w.finishPart(p)
	}
	if err != nil {
		return Restored{Problems: w.Problems}, err
	}
	w.summarize()
	if w.undeleted.count > 0 {
		return w.Restored, fault.Inputf("all was restored, but %s could not be deleted: %w", w.undeleted.in(d.Path), w.undeleted.cause)
	}
	return w.Restored, nil
}

func (w *writer) write(t target, r *snapshot.Reader, root *snapshot.Entry) error {
	if !t.merges {
		s, err := newStage(filepath.Dir(t.path))
		if err == nil {
			return w.writeWhole(t, &part{reader: r, root: *root, stage: s})
		}
		if t.info == nil || !t.info.IsDir() {
			return fault.Input(err)
		}
		// An empty folder can still be filled where it is.
	}
	return w.writeInto(t, r, root)
}

// writeWhole builds the restore beside the target, and gives it the target's name.
func (w *writer) writeWhole(t target, p *part) error {
	w.parts = []*part{p}
	if err := w.build(p); err != nil {
		return err
	}
	now, err := w.checkBuilt(t, p)
	switch {
	case err != nil:
		return err
	case now.merges:
		return w.changedMeanwhile()
	case len(w.Problems) > 0 && now.filled:
		return ErrWouldReplace
	}
	return p.stage.swap(now)
}

// writeInto merges the restore into a folder that stays.
func (w *writer) writeInto(t target, r *snapshot.Reader, root *snapshot.Entry) error {
	widensAccess := t.info.Mode().Perm()&^root.FileMode().Perm()&0o055 != 0
	if !isMovable(t.path, t.info) && widensAccess {
		return fault.Inputf("%s is another user's, and more open than the folder that was stored; name a new path inside it", w.Path)
	}
	if err := w.plan(t, r, root); err != nil {
		return err
	}
	for _, p := range w.parts {
		if err := p.open(); err != nil {
			return fault.Input(err)
		}
		if err := w.build(p); err != nil {
			return err
		}
	}
	if _, err := w.checkBuilt(t, w.parts[0]); err != nil {
		return err
	}
	if w.Delete != nil && len(w.Problems) > 0 {
		w.Warn("nothing is deleted, since some paths could not be restored")
		w.Delete = nil
	}
	for _, p := range w.parts {
		if err := w.mergePart(p); err != nil {
			return fmt.Errorf("%w; some files may have been replaced already, so run it again", err)
		}
	}
	return nil
}

// checkBuilt decides whether what was built may go in. It looks at the destination again, since building may have taken hours.
func (w *writer) checkBuilt(was target, top *part) (target, error) {
	if w.stopped() || len(w.Problems) > 0 && top.root.Kind != snapshot.Folder {
		return was, ErrProblems
	}
	now, err := w.inspect(top.root.Kind, top.stage.dir)
	if err := cmp.Or(err, w.ctx.Err()); err != nil {
		return now, err
	}
	if now.path != was.path || now.filled && !was.filled {
		return now, w.changedMeanwhile()
	}
	return now, nil
}

func (w *writer) changedMeanwhile() error {
	return fmt.Errorf("%s changed during the restore; run it again", w.Path)
}
