package reading

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// RestoreOptions adjusts a restore. client.GetOptions says what each does.
type RestoreOptions struct {
	Path                     string
	Force, Delete, KeepGoing bool
}

// CheckDestination fails early for a destination that no restore of the owner's could use.
func (r *Reader) CheckDestination(out string, options RestoreOptions) error {
	return r.destination(out, options, true).Check(snapshot.Folder)
}

func (r *Reader) destination(out string, options RestoreOptions, owned bool) folder.Destination {
	return folder.Destination{
		Path: out, Overwrite: options.Force || options.Delete, KeepGoing: options.KeepGoing,
		Trusted: owned, Home: r.home, IsKey: r.guard.IsKey, Warn: r.dealer.Warn,
	}
}

func (s *Snapshot) find(ctx context.Context, path string) (snapshot.Entry, error) {
	top := &s.Root
	if top.Kind == snapshot.File && path == string(top.Name) {
		return *top, nil
	}
	entry, err := s.Tree.Find(ctx, top, path)
	if errors.Is(err, fs.ErrNotExist) {
		err = fault.Inputf("volume %q has no %q; `stornad ls` with its name lists what it has", s.history.Volume.Root.Name, path)
	}
	return entry, err
}

// Restore writes the snapshot, or one path of it, to out. If it leaves paths out, it returns both a result and an error.
func (s *Snapshot) Restore(ctx context.Context, out string, options RestoreOptions) (*folder.Restored, error) {
	entry, err := s.find(ctx, options.Path)
	if err != nil {
		return nil, err
	}
	destination := s.history.reader.destination(out, options, s.history.owned)
	destination.Within = joinPath(options.Path, "")
	if s.isMisplaced(ctx, &entry, destination, options.Delete) {
		return nil, fault.Inputf("with one --path, OUT becomes that folder, but %s looks like the top of the volume; name %s as OUT",
			out, filepath.Join(out, filepath.FromSlash(destination.Within)))
	}
	return s.restore(ctx, s.Tree, &entry, destination, options.Delete)
}

// isSource reports whether a place on this machine is where a path of the snapshot was stored from.
func (s *Snapshot) isSource(place, path string) bool {
	if !s.history.owned || !filepath.IsAbs(string(s.Source)) {
		return false
	}
	stored, storedErr := os.Stat(filepath.Join(string(s.Source), filepath.FromSlash(path)))
	there, thereErr := os.Stat(place)
	return storedErr == nil && thereErr == nil && os.SameFile(stored, there)
}

// isMisplaced reports whether one folder of the snapshot is about to be restored over what seems to be the whole of it.
func (s *Snapshot) isMisplaced(ctx context.Context, entry *snapshot.Entry, to folder.Destination, deletes bool) bool {
	if to.Within == "" || entry.Kind != snapshot.Folder || !to.Overwrite || s.isSource(to.Path, to.Within) {
		return false
	}
	if s.isSource(to.Path, "") {
		return true
	}
	if _, err := os.Lstat(filepath.Join(to.Path, filepath.FromSlash(to.Within))); err != nil || !deletes {
		return false
	}
	// The destination holds that very path, which would be deleted unless the folder has one like it.
	_, err := s.Tree.Find(ctx, entry, to.Within)
	return err != nil
}

// RestorePaths is Restore for several files or folders, which keep their places under out. It ignores options.Path.
func (s *Snapshot) RestorePaths(ctx context.Context, out string, paths []string, options RestoreOptions) (*folder.Restored, error) {
	if len(paths) == 0 {
		return nil, fault.Inputf("name at least one path to restore")
	}
	destination := s.history.reader.destination(out, options, s.history.owned)
	for _, path := range paths {
		if _, err := s.find(ctx, path); err != nil {
			return nil, err
		}
		destination.Only = append(destination.Only, joinPath(path, ""))
	}
	top := s.Root
	if top.Kind != snapshot.Folder || slices.Contains(destination.Only, "") {
		options.Path = ""
		return s.Restore(ctx, out, options)
	}
	reader, selection, err := s.Tree.Selected(ctx, top, paths)
	if err != nil {
		return nil, err
	}
	return s.restore(ctx, reader, &selection, destination, options.Delete)
}

func (s *Snapshot) restore(ctx context.Context, r *snapshot.Reader, entry *snapshot.Entry, to folder.Destination, deletes bool) (*folder.Restored, error) {
	d := s.history.reader.dealer
	err := to.Check(entry.Kind)
	if err == nil && deletes && entry.Kind == snapshot.Folder {
		to.Delete, err = s.omissions(ctx)
	}
	if err != nil {
		return nil, err
	}
	if s.Partial && entry.Kind == snapshot.Folder {
		d.Notify("warning: snapshot %s is partial: its put could not read some paths, and they are not in it", s.ID())
	}
	to.InPlace = s.isSource(to.Path, to.Within)
	to.Progress = d.Counter(entry.Size)
	restored, err := to.Write(ctx, r, entry)
	return s.conclude(ctx, to.Within, entry, restored, err)
}

// omissions reads what the snapshot's put left out.
func (s *Snapshot) omissions(ctx context.Context) (*folder.Omissions, error) {
	if len(s.Omissions) == 0 {
		return nil, fault.Inputf("snapshot %s does not record what its put left out, so --delete might remove what was never stored; "+
			"pass --force instead, or restore to a new folder", s.ID())
	}
	omissions, err := folder.ReadOmissions(ctx, s.Tree, &s.Omissions[0])
	if err != nil {
		return nil, fmt.Errorf("cannot read what the put of snapshot %s left out, which --delete needs: %w", s.ID(), err)
	}
	return omissions, nil
}

// Copy writes one file of the volume to out. For a volume that is a single file, path is empty.
func (s *Snapshot) Copy(ctx context.Context, out io.Writer, path string) (*folder.Restored, error) {
	entry, err := s.find(ctx, path)
	if err != nil {
		return nil, err
	}
	if entry.Kind != snapshot.File {
		return nil, fault.Inputf("only a file can be written to a stream; pick one with --path")
	}
	restored := folder.Restored{Files: 1, Bytes: entry.Size}
	err = s.Tree.CopyFile(ctx, &entry, dealing.CountingWriter{Writer: out, Count: s.history.reader.dealer.Counter(entry.Size)})
	if stripe.IsHole(err) {
		restored.Problems, err = []folder.Problem{{Err: err}}, folder.ErrProblems
	}
	return s.conclude(ctx, path, &entry, restored, err)
}

func (s *Snapshot) conclude(ctx context.Context, path string, entry *snapshot.Entry, restored folder.Restored, err error) (*folder.Restored, error) {
	h, v := s.history, s.history.Volume
	for _, problem := range restored.Problems {
		h.reader.dealer.NoteLoss(v, problem.Err)
	}
	failed := folder.NewPathsError(restored.Problems, func(at string) string { return cmp.Or(joinPath(path, at), string(entry.Name), ".") })
	if errors.Is(err, folder.ErrProblems) || errors.Is(err, folder.ErrWouldReplace) {
		return nil, explainRestore(failed, restored.Problems, err, entry.Kind)
	}
	if err != nil {
		return nil, err
	}
	if len(restored.Problems) > 0 {
		return &restored, failed.Incomplete()
	}
	h.fetcher.Warn(ctx)
	if h.owned && entry.Sum() == h.Opened.Newest().Root.Sum() {
		// If this is not saved, the next put only asks for --force.
		_ = h.reader.dealer.Memory.Update(v.ID.Alias, func(r *memory.Record) { r.Base = v.Root.Contents })
	}
	return &restored, nil
}

func joinPath(dir, name string) string { return path.Join("/", dir, name)[1:] }

// explainRestore gives the way out of a restore that problems stopped.
func explainRestore(failed *folder.PathsError, problems []folder.Problem, stop error, kind snapshot.Kind) error {
	cause, advice := problems[0].Err, "run it again when the nodes are back"
	if at := slices.IndexFunc(problems, func(p folder.Problem) bool { return errors.Is(p.Err, stripe.ErrLost) }); at >= 0 {
		cause, advice = problems[at].Err, "too many storage nodes lack the chunks, and only a put from the source, with --reread, mends that"
	} else if errors.Is(cause, folder.ErrInTheWay) {
		advice = "move that aside, or restore to a new path"
	} else if errors.Is(cause, fault.ErrInput) {
		advice = "choose another file system"
	}
	if errors.Is(stop, folder.ErrWouldReplace) {
		advice += "; " + stop.Error() + ", so restore the rest to a new path"
	} else if kind == snapshot.Folder {
		advice += "; nothing was restored, and --keep-going restores the rest"
	}
	return failed.Stopped("restore", advice, cause)
}
