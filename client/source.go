package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"path/filepath"
	"slices"

	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A source makes a snapshot's tree.
type source struct {
	name string // the same for two puts from one place
	size uint64 // an estimate, or 0
	// read may take over whatever it finds in parent, which may be nil.
	read  func(ctx context.Context, w *snapshot.Writer, r *snapshot.Reader, parent *snapshot.Entry) (folder.Listing, error)
	once  bool // it cannot be read again
	edits bool // it changes the newest snapshot, and cannot supply what that has lost
	show  func(path string) string
	// atRest, if set, reports whether read is known to give the volume's newest tree. stored is told what it gave.
	atRest func(*volume) bool
	stored func(*volume, folder.Listing)
}

func (c *Client) streamSource(name string, contents io.Reader) source {
	return source{name: "a stream", once: true, read: func(ctx context.Context, w *snapshot.Writer, _ *snapshot.Reader, _ *snapshot.Entry) (folder.Listing, error) {
		read := folder.Listing{Root: snapshot.StreamEntry(name)}
		err := writeFile(ctx, w, &read.Root, contents, c.counter(0))
		return read, err
	}}
}

// A readError is the failure of a file's source, as against that of storing it.
type readError struct{ error }

func (e readError) Unwrap() error { return e.error }

// writeFile stores contents as an entry's. It returns when ctx ends, even if contents is still blocked.
func writeFile(ctx context.Context, w *snapshot.Writer, e *snapshot.Entry, contents io.Reader, count func(bytes uint64)) error {
	if inMemory, ok := contents.(*bytes.Reader); ok {
		file := w.File(ctx)
		if _, err := inMemory.WriteTo(countingWriter{file, count}); err != nil {
			return err
		}
		return file.Finish(e)
	}
	in, out := io.Pipe()
	defer in.Close()
	defer context.AfterFunc(ctx, func() { in.CloseWithError(context.Cause(ctx)) })()
	go func() {
		_, err := io.CopyBuffer(countingWriter{out, count}, struct{ io.Reader }{contents}, make([]byte, 256<<10))
		if err != nil {
			err = readError{err}
		}
		out.CloseWithError(err)
	}()
	file := w.File(ctx)
	if _, err := file.ReadFrom(in); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return file.Finish(e)
}

func (c *Client) folderSource(ctx context.Context, name, path string, options PutOptions) (s source, err error) {
	id, err := c.dealer.VolumeID(name)
	if err != nil {
		return s, err
	}
	files := &folder.Source{
		Path: path, Home: c.config.Dir, KeepGoing: options.KeepGoing, Withhold: c.withhold, Warn: c.warn,
		Stamps: c.dealer.Memory.Path(id.Alias, stampsHint), Reread: options.Reread,
	}
	if options.Exclude != nil {
		if files.Exclude, err = exclude.New(*options.Exclude, path); err != nil {
			return s, err
		}
	}
	survey, err := files.Survey(ctx)
	s.name, _ = filepath.Abs(path) // it only describes the snapshot
	s.size = survey.Bytes
	s.show = func(at string) string { return filepath.Join(path, filepath.FromSlash(at)) }
	s.read = func(ctx context.Context, w *snapshot.Writer, r *snapshot.Reader, parent *snapshot.Entry) (folder.Listing, error) {
		files.Progress = c.counter(survey.Size)
		listing, err := files.Read(ctx, w, r, parent)
		if !errors.Is(err, folder.ErrProblems) {
			return listing, err
		}
		// Waiting cures only a file that is being changed.
		cause := folder.ErrChanged
		if slices.ContainsFunc(listing.Problems, func(p folder.Problem) bool { return !errors.Is(p.Err, folder.ErrChanged) }) {
			cause = ErrInput
		}
		return listing, pathsError(listing.Problems, s.show).stopped("read", "nothing was stored, and --keep-going stores the rest", cause, listing.Problems[0].Err)
	}
	s.atRest = func(v *volume) bool {
		return survey.Settled && c.rested(v) == restingSource{Survey: survey.Digest, Contents: v.Contents()}
	}
	s.stored = func(v *volume, read folder.Listing) {
		if files.Remember(); survey.Settled && read.Digest == survey.Digest && len(read.Problems) == 0 && !read.Doubtful {
			c.noteResting(v, restingSource{Survey: survey.Digest, Contents: read.Root.Sum()})
		}
	}
	return s, err
}
