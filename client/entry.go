package client

import (
	"context"
	"crypto/sha256"
	"io"
	"io/fs"
	"iter"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/snapshot"
)

// An Entry is a file, folder or link of a snapshot, from which a reader goes on with no path to look up again.
// It follows no links, and is safe for concurrent use.
type Entry struct {
	reader *snapshot.Reader
	entry  snapshot.Entry
	only   *Entry // the one child of a folder that is made up around a single file
}

// An Attribute is an extended attribute. Both parts may hold any bytes.
type Attribute struct{ Name, Value string }

// Root returns the top folder. A snapshot of a single file shows as a folder with that file.
// The entries of one History share a bounded cache of folders.
func (s *Snapshot) Root() *Entry {
	root := &Entry{reader: s.opened.Tree.Keeping(s.history.opened.Pages), entry: s.opened.Root}
	if root.entry.Kind == snapshot.Folder {
		return root
	}
	folder := &Entry{reader: root.reader, entry: snapshot.FolderEntry(""), only: root}
	if root.entry, folder.entry.Entries = *snapshot.Named(root.entry), 1; root.entry.Kind == snapshot.File {
		folder.entry.Files = 1
	} else {
		folder.entry.Links = 1
	}
	return folder
}

// Name returns its name in its folder, which may hold any bytes.
func (e *Entry) Name() string { return string(e.entry.Name) }

// Mode returns its kind and permissions.
func (e *Entry) Mode() fs.FileMode { return e.entry.FileMode() }

// Size returns a file's length, or that of all the files below a folder.
func (e *Entry) Size() uint64 { return e.entry.Size }

// Modified returns the zero time if none was stored.
func (e *Entry) Modified() time.Time { return e.entry.Modified() }

// Target returns where a link leads.
func (e *Entry) Target() string { return string(e.entry.Target) }

// Owner returns the numeric user and group, if they were stored.
func (e *Entry) Owner() (user, group uint32, stored bool) {
	if len(e.entry.Owner) == 0 {
		return 0, 0, false
	}
	return e.entry.Owner[0], e.entry.Owner[1], true
}

// Below counts what is in a folder, at any depth. entries includes the files, the links and the folders.
func (e *Entry) Below() (files, links, entries uint64) {
	return e.entry.Files, e.entry.Links, e.entry.Entries
}

// Attributes lists the extended attributes by name.
func (e *Entry) Attributes() []Attribute {
	attributes := make([]Attribute, len(e.entry.Attributes))
	for i, a := range e.entry.Attributes {
		attributes[i] = Attribute{string(a.Name), string(a.Value)}
	}
	return attributes
}

// Fingerprint differs whenever the contents do, and takes no reading. It is keyed, so it says nothing outside the volume.
func (e *Entry) Fingerprint() [32]byte {
	return sha256.Sum256(codec.Encode(snapshot.Entry{Kind: e.entry.Kind, Target: e.entry.Target, Inline: e.entry.Inline, Pieces: e.entry.Pieces}))
}

// Child returns the entry of this name in a folder, or an error that matches fs.ErrNotExist.
func (e *Entry) Child(ctx context.Context, name string) (*Entry, error) {
	switch {
	case e.only != nil && e.only.Name() == name:
		return e.only, nil
	case e.only != nil || name == "" || name == "." || strings.Contains(name, "/"):
		return nil, &fs.PathError{Op: "find", Path: name, Err: fs.ErrNotExist}
	}
	found, err := e.reader.Find(ctx, &e.entry, name)
	if err != nil {
		return nil, err
	}
	return &Entry{reader: e.reader, entry: found}, nil
}

// Children yields a folder's entries in byte order, from the first name that is not before from. It ends with the first error.
func (e *Entry) Children(ctx context.Context, from string) iter.Seq2[*Entry, error] {
	return func(yield func(*Entry, error) bool) {
		if e.only != nil {
			if e.only.Name() >= from {
				yield(e.only, nil)
			}
			return
		}
		for child, err := range e.reader.ChildrenFrom(ctx, &e.entry, from) {
			if err != nil {
				yield(nil, err)
				return
			}
			if !yield(&Entry{reader: e.reader, entry: child}, nil) {
				return
			}
		}
	}
}

// Contents are a file that is open for reading at any offset. They are fetched ahead while they are read in order.
type Contents interface {
	io.ReaderAt
	io.Closer
}

// Open opens a file. Its reads end with ctx.
func (e *Entry) Open(ctx context.Context) (Contents, error) {
	if e.entry.Kind != snapshot.File {
		return nil, snapshot.ErrNotFile
	}
	return e.reader.Open(ctx, &e.entry), nil
}

// Section opens a part of a file that is to be read whole, and so is fetched ahead from its start.
func (e *Entry) Section(ctx context.Context, offset, length int64) (io.ReadCloser, error) {
	if e.entry.Kind != snapshot.File {
		return nil, snapshot.ErrNotFile
	}
	return e.reader.Section(ctx, &e.entry, offset, length), nil
}
