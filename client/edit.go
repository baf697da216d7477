package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/update"
	"github.com/storna/storna/internal/volume/snapshot"
)

// An Editor changes a volume entry by entry. It is valid only during Edit, and is for one goroutine.
// Paths are slash-separated. Folders on the way are made as needed, and a later change to a path replaces an earlier one.
type Editor struct {
	ctx    context.Context
	writer *snapshot.Writer
	base   *Entry
	edits  []snapshot.Edit
	count  func(bytes uint64)
	failed bool  // a file was cut off
	broken error // storing failed, which may have cost earlier files too
}

// Edit makes a snapshot from the newest one and what edit changes in it, or from nothing for a new volume. It needs no
// source folder, and reads only the folders on the way. If edit returns an error, nothing is stored.
// A later Put treats the changes as another home's, so it replaces them only after a restore, or with Force.
func (c *Client) Edit(ctx context.Context, name string, options PutOptions, edit func(*Editor) error) (*PutResult, error) {
	read := func(ctx context.Context, w *snapshot.Writer, r *snapshot.Reader, parent *snapshot.Entry) (read folder.Listing, err error) {
		if parent != nil && parent.Kind != snapshot.Folder {
			return read, errSingleFile(name)
		}
		read.Root = snapshot.FolderEntry("")
		e := &Editor{ctx: ctx, writer: w, count: c.dealer.Counter(0)}
		if parent != nil {
			read.Root = *parent
			e.base = &Entry{reader: r.Keeping(snapshot.NewPages()), entry: *parent}
		}
		if err := cmp.Or(edit(e), e.broken); err != nil {
			return read, err
		}
		// What one change stored, a later one may have replaced. With none of those, there is nothing to prune.
		read.Torn = e.wasted()
		read.Root, err = snapshot.Apply(ctx, r, w, read.Root, e.edits)
		return read, err
	}
	return c.put(ctx, name, options, update.Edit(read))
}

func errSingleFile(volume string) error {
	return fault.Inputf("volume %q is a single file, and only a folder can be edited", volume)
}

func (e *Editor) wasted() bool {
	later := map[string]bool{}
	for _, edit := range slices.Backward(e.edits) {
		for at := edit.Path; at != "." && edit.Entry != nil && len(edit.Entry.Pieces) > 0; at = path.Dir(at) {
			if later[at] {
				return true
			}
		}
		later[edit.Path] = true
	}
	return e.failed
}

func checkPath(at string) error {
	// Unlike in an fs.FS, a name need not be UTF-8.
	if at == "." || !fs.ValidPath(strings.ToValidUTF8(at, "?")) || strings.Contains(at, "\x00") {
		return fault.Inputf("%q is not a plain path within a volume", at)
	}
	return nil
}

// Base returns the top folder as it was before this edit, or nil for a new volume.
func (e *Editor) Base() *Entry { return e.base }

// Write makes a file with these contents, or for a Mode of fs.ModeDir or fs.ModeSymlink an empty folder or a link, which have none.
// It replaces whatever is at the path. Size is ignored, and a zero Modified stores no time.
func (e *Editor) Write(file File, contents io.Reader, attributes ...Attribute) error {
	if err := checkPath(file.Path); err != nil {
		return err
	}
	kind, known := map[fs.FileMode]snapshot.Kind{0: snapshot.File, fs.ModeDir: snapshot.Folder, fs.ModeSymlink: snapshot.Link}[file.Mode.Type()]
	if !known || (kind == snapshot.File) != (contents != nil) || (kind == snapshot.Link) != (file.Target != "") {
		return fault.Inputf("%q must be a file with contents, a folder, or a link with a target", file.Path)
	}
	entry := snapshot.StreamEntry(path.Base(file.Path))
	entry.Kind, entry.Target = kind, []byte(file.Target)
	entry.SetMode(file.Mode)
	if !file.Modified.IsZero() {
		entry.SetModified(file.Modified)
	}
	for _, a := range attributes {
		entry.Attributes = append(entry.Attributes, snapshot.Attribute{Name: []byte(a.Name), Value: []byte(a.Value)})
	}
	slices.SortFunc(entry.Attributes, func(a, b snapshot.Attribute) int { return bytes.Compare(a.Name, b.Name) })
	if err := entry.Check(); err != nil {
		return fault.Inputf("%q: %s", file.Path, err.Error())
	}
	if kind == snapshot.File {
		if err := update.WriteFile(e.ctx, e.writer, &entry, contents, e.count); err != nil {
			e.failed = true
			if !errors.As(err, new(update.ReadError)) {
				e.broken = err
			}
			return err
		}
	}
	e.edits = append(e.edits, snapshot.Edit{Path: file.Path, Entry: &entry})
	return nil
}

// Place puts an entry that was found below Base at a path too, with all below it. It uploads none of its contents.
func (e *Editor) Place(at string, found *Entry) error {
	if e.base == nil || found.reader != e.base.reader {
		return fault.Inputf("what is to be placed at %q was not found below this edit's Base", at)
	}
	err := checkPath(at)
	if err == nil {
		e.edits = append(e.edits, snapshot.Edit{Path: at, Entry: &found.entry})
	}
	return err
}

// Remove takes out what is at a path, with all below it. Nothing need be there.
func (e *Editor) Remove(at string) error {
	err := checkPath(at)
	if err == nil {
		e.edits = append(e.edits, snapshot.Edit{Path: at})
	}
	return err
}
