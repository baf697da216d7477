package client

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
	"sync/atomic"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// GetOptions adjusts a restore.
type GetOptions struct {
	// Path restores only this file or folder of the volume. It is slash-separated.
	Path string
	// Force overwrites what the snapshot has, each file in one step, and leaves the rest of the destination.
	Force bool
	// Delete is Force, and removes the rest too. It never removes what the snapshot's put left out.
	Delete bool
	// KeepGoing restores what can be. If it leaves paths out, both the result and a *PathsError
	// are returned. What the destination has at those paths stays, and nothing is deleted.
	KeepGoing bool
}

// GetResult says what was restored.
type GetResult struct {
	Volume string `json:"volume"`
	Bytes  uint64 `json:"bytes"`
	Files  uint64 `json:"files"`
	// Deleted counts the files, links and folders that GetOptions.Delete removed.
	Deleted uint64 `json:"deleted"`
}

// Get restores the newest snapshot of a volume to out, which becomes the file or folder. It
// works around dead, slow and lying nodes, and leaves nothing behind if it fails.
// Files that cannot be restored give a *PathsError, which matches ErrLost if any is gone for good.
func (c *Client) Get(ctx context.Context, name, out string, options GetOptions) (*GetResult, error) {
	if err := c.destination(out, options, true).Check(snapshot.Folder); err != nil {
		return nil, err
	}
	s, err := c.Latest(ctx, name)
	if err != nil {
		return nil, err
	}
	return s.Restore(ctx, out, options)
}

func (c *Client) destination(out string, options GetOptions, owned bool) folder.Destination {
	return folder.Destination{
		Path: out, Overwrite: options.Force || options.Delete, KeepGoing: options.KeepGoing,
		Trusted: owned, Home: c.config.Dir, IsKey: c.isOwnKey, Warn: c.warn,
	}
}

func (s *Snapshot) find(ctx context.Context, path string) (snapshot.Entry, error) {
	top := &s.snapshot.Root
	if top.Kind == snapshot.File && path == string(top.Name) {
		return *top, nil
	}
	entry, err := s.reader.Find(ctx, top, path)
	if errors.Is(err, fs.ErrNotExist) {
		err = fault.Inputf("volume %q has no %q; `stornad ls` with its name lists what it has", s.history.volume.Root.Name, path)
	}
	return entry, err
}

// counter returns what adds bytes to the progress of a transfer.
func (c *Client) counter(total uint64) func(bytes uint64) {
	var done atomic.Uint64
	return func(bytes uint64) { c.progress(done.Add(bytes), total) }
}

// Restore is Client.Get for this snapshot.
func (s *Snapshot) Restore(ctx context.Context, out string, options GetOptions) (*GetResult, error) {
	entry, err := s.find(ctx, options.Path)
	if err != nil {
		return nil, err
	}
	destination := s.history.client.destination(out, options, s.history.owned)
	destination.Within = joinPath(options.Path, "")
	if s.isMisplaced(ctx, &entry, destination, options.Delete) {
		return nil, fault.Inputf("with one --path, OUT becomes that folder, but %s looks like the top of the volume; name %s as OUT",
			out, filepath.Join(out, filepath.FromSlash(destination.Within)))
	}
	return s.restore(ctx, s.reader, &entry, destination, options.Delete)
}

// isSource reports whether a place on this machine is where a path of the snapshot was stored from.
func (s *Snapshot) isSource(place, path string) bool {
	if !s.history.owned || !filepath.IsAbs(string(s.snapshot.Source)) {
		return false
	}
	stored, storedErr := os.Stat(filepath.Join(string(s.snapshot.Source), filepath.FromSlash(path)))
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
	_, err := s.reader.Find(ctx, entry, to.Within)
	return err != nil
}

// RestorePaths is Restore for several files or folders, which keep their places under out. It ignores options.Path.
func (s *Snapshot) RestorePaths(ctx context.Context, out string, paths []string, options GetOptions) (*GetResult, error) {
	if len(paths) == 0 {
		return nil, fault.Inputf("name at least one path to restore")
	}
	destination := s.history.client.destination(out, options, s.history.owned)
	for _, path := range paths {
		if _, err := s.find(ctx, path); err != nil {
			return nil, err
		}
		destination.Only = append(destination.Only, joinPath(path, ""))
	}
	top := s.snapshot.Root
	if top.Kind != snapshot.Folder || slices.Contains(destination.Only, "") {
		options.Path = ""
		return s.Restore(ctx, out, options)
	}
	reader, selection, err := s.reader.Selected(ctx, top, paths)
	if err != nil {
		return nil, err
	}
	return s.restore(ctx, reader, &selection, destination, options.Delete)
}

func (s *Snapshot) restore(ctx context.Context, r *snapshot.Reader, entry *snapshot.Entry, to folder.Destination, deletes bool) (*GetResult, error) {
	c := s.history.client
	err := to.Check(entry.Kind)
	if err == nil && deletes && entry.Kind == snapshot.Folder {
		to.Delete, err = s.omissions(ctx)
	}
	if err != nil {
		return nil, err
	}
	if s.snapshot.Partial && entry.Kind == snapshot.Folder {
		c.notify("warning: snapshot %s is partial: its put could not read some paths, and they are not in it", s.snapshot.ID())
	}
	to.InPlace = s.isSource(to.Path, to.Within)
	to.Progress = c.counter(entry.Size)
	restored, err := to.Write(ctx, r, entry)
	return s.conclude(ctx, to.Within, entry, restored, err)
}

// omissions reads what the snapshot's put left out.
func (s *Snapshot) omissions(ctx context.Context) (*folder.Omissions, error) {
	if len(s.snapshot.Omissions) == 0 {
		return nil, fault.Inputf("snapshot %s does not record what its put left out, so --delete might remove what was never stored; "+
			"pass --force instead, or restore to a new folder", s.snapshot.ID())
	}
	omissions, err := folder.ReadOmissions(ctx, s.reader, &s.snapshot.Omissions[0])
	if err != nil {
		return nil, fmt.Errorf("cannot read what the put of snapshot %s left out, which --delete needs: %w", s.snapshot.ID(), err)
	}
	return omissions, nil
}

// Copy writes one file of the volume to out. For a volume that is a single file, path is empty.
func (s *Snapshot) Copy(ctx context.Context, out io.Writer, path string) (*GetResult, error) {
	entry, err := s.find(ctx, path)
	if err != nil {
		return nil, err
	}
	if entry.Kind != snapshot.File {
		return nil, fault.Inputf("only a file can be written to a stream; pick one with --path")
	}
	restored := folder.Restored{Files: 1, Bytes: entry.Size}
	if err = s.reader.CopyFile(ctx, &entry, countingWriter{out, s.history.client.counter(entry.Size)}); stripe.IsHole(err) {
		restored.Problems, err = []folder.Problem{{Err: err}}, folder.ErrProblems
	}
	return s.conclude(ctx, path, &entry, restored, err)
}

type countingWriter struct {
	io.Writer
	count func(bytes uint64)
}

func (w countingWriter) Write(data []byte) (int, error) {
	written, err := w.Writer.Write(data)
	w.count(uint64(written))
	return written, err
}

func (s *Snapshot) conclude(ctx context.Context, path string, entry *snapshot.Entry, restored folder.Restored, err error) (*GetResult, error) {
	h, v := s.history, s.history.volume
	for _, problem := range restored.Problems {
		h.client.suspect(v, problem.Err)
	}
	failed := pathsError(restored.Problems, func(at string) string { return cmp.Or(joinPath(path, at), string(entry.Name), ".") })
	if errors.Is(err, folder.ErrProblems) || errors.Is(err, folder.ErrWouldReplace) {
		return nil, explainRestore(failed, restored.Problems, err, entry.Kind)
	} else if err != nil {
		return nil, err
	}
	result := &GetResult{Volume: v.Root.Name, Bytes: restored.Bytes, Files: restored.Files, Deleted: restored.Deleted}
	if len(restored.Problems) > 0 {
		return result, failed.incomplete()
	}
	if h.fetcher.Warn(ctx); h.owned && entry.Sum() == h.opened.Newest().Root.Sum() {
		// If this is not saved, the next put only asks for --force.
		_ = h.client.dealer.Memory.Update(v.ID.Alias, func(r *dealing.Record) { r.Base = v.Root.Contents })
	}
	return result, nil
}

func joinPath(dir, name string) string { return path.Join("/", dir, name)[1:] }

// explainRestore gives the way out of a restore that problems stopped.
func explainRestore(failed *PathsError, problems []folder.Problem, stop error, kind snapshot.Kind) error {
	cause, advice := problems[0].Err, "run it again when the nodes are back"
	if at := slices.IndexFunc(problems, func(p folder.Problem) bool { return errors.Is(p.Err, ErrLost) }); at >= 0 {
		cause, advice = problems[at].Err, "too many storage nodes lack the chunks, and only a put from the source, with --reread, mends that"
	} else if errors.Is(cause, folder.ErrInTheWay) {
		advice = "move that aside, or restore to a new path"
	} else if errors.Is(cause, ErrInput) {
		advice = "choose another file system"
	}
	if errors.Is(stop, folder.ErrWouldReplace) {
		advice += "; " + stop.Error() + ", so restore the rest to a new path"
	} else if kind == snapshot.Folder {
		advice += "; nothing was restored, and --keep-going restores the rest"
	}
	return failed.stopped("restore", advice, cause)
}
