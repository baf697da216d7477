package update

import (
	"bytes"
	"cmp"
	"context"
	"io"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A Source makes a snapshot's tree: from a folder, from a stream, or by an edit.
type Source interface {
	// read may take over whatever it finds in parent, which may be nil.
	read(ctx context.Context, w *snapshot.Writer, r *snapshot.Reader, parent *snapshot.Entry) (folder.Listing, error)
	kind() kind
	// name is the same for two puts from one place.
	name() string
	// size is an estimate, or 0.
	size() uint64
	canBeReadAgain() bool
	// show returns a path below the source as the user knows it.
	show(path string) string
	// isAtRest reports whether read is known to give the volume's newest tree. remember is told what it gave.
	isAtRest(v *lookup.Volume) bool
	remember(v *lookup.Volume, read folder.Listing)
}

// readOnce is most of a Source that nothing is known of until it is read.
type readOnce struct{}

func (readOnce) size() uint64                            { return 0 }
func (readOnce) canBeReadAgain() bool                    { return false }
func (readOnce) show(path string) string                 { return path }
func (readOnce) isAtRest(*lookup.Volume) bool            { return false }
func (readOnce) remember(*lookup.Volume, folder.Listing) {}

// An EditFunc returns the tree of an edit, given the newest one, which is nil for a new volume.
type EditFunc func(ctx context.Context, w *snapshot.Writer, r *snapshot.Reader, parent *snapshot.Entry) (folder.Listing, error)

// Edit returns the source of an edit.
func Edit(edit EditFunc) Source { return editSource{edit: edit} }

type editSource struct {
	readOnce
	edit EditFunc
}

func (editSource) kind() kind   { return editKind }
func (editSource) name() string { return "" }

func (s editSource) read(ctx context.Context, w *snapshot.Writer, r *snapshot.Reader, parent *snapshot.Entry) (folder.Listing, error) {
	return s.edit(ctx, w, r, parent)
}

// Stream returns the source of one file with this name.
func (u *Updater) Stream(name string, contents io.Reader) Source {
	return streamSource{fileName: name, contents: contents, count: u.dealer.Counter(0)}
}

type streamSource struct {
	readOnce
	fileName string
	contents io.Reader
	count    func(bytes uint64)
}

func (streamSource) kind() kind   { return putKind }
func (streamSource) name() string { return "a stream" }

func (s streamSource) read(ctx context.Context, w *snapshot.Writer, _ *snapshot.Reader, _ *snapshot.Entry) (folder.Listing, error) {
	listing := folder.Listing{Root: snapshot.StreamEntry(s.fileName)}
	err := WriteFile(ctx, w, &listing.Root, s.contents, s.count)
	return listing, err
}

// A ReadError is the failure of a file's source, as against that of storing it.
type ReadError struct{ error }

func (e ReadError) Unwrap() error { return e.error }

// WriteFile stores contents as an entry's. It returns when ctx ends, even if contents is still blocked.
func WriteFile(ctx context.Context, w *snapshot.Writer, e *snapshot.Entry, contents io.Reader, count func(bytes uint64)) error {
	if inMemory, ok := contents.(*bytes.Reader); ok {
		file := w.File(ctx)
		if _, err := inMemory.WriteTo(dealing.CountingWriter{Writer: file, Count: count}); err != nil {
			return err
		}
		return file.Finish(e)
	}
	in, out := io.Pipe()
	defer in.Close()
	defer context.AfterFunc(ctx, func() { in.CloseWithError(context.Cause(ctx)) })()
	go func() {
		_, err := io.CopyBuffer(dealing.CountingWriter{Writer: out, Count: count}, struct{ io.Reader }{contents}, make([]byte, 256<<10))
		if err != nil {
			err = ReadError{err}
		}
		out.CloseWithError(err)
	}()
	file := w.File(ctx)
	if _, err := file.ReadFrom(in); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return file.Finish(e)
}
