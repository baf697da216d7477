package snapshot

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"strings"
	"time"
)

const maxFollowed = 40 // links on the way to one file, as in Linux

var errLinkLoop = errors.New("too many levels of symbolic links")

// FS returns a tree as a file system, which is also an fs.StatFS and an
// fs.ReadLinkFS. Its files are io.Seekers and io.ReaderAts, and the Sys of a
// FileInfo is its *Entry. A link that leads out of the tree leads to nothing.
// A root that is no folder is shown in one, under its name or else as "data".
func (r *Reader) FS(ctx context.Context, root Entry) fs.FS {
	f := &fileSystem{r: r, ctx: ctx, root: root, err: checkRoot(&root)}
	if f.err == nil && root.Kind != Folder {
		f.root, f.only = FolderEntry(""), Named(root)
	}
	return f
}

// Named returns a root that is no folder as it is shown in one.
func Named(root Entry) *Entry {
	if !plainName(root.Name) {
		root.Name = []byte("data")
	}
	return &root
}

type fileSystem struct {
	r    *Reader
	ctx  context.Context
	root Entry
	only *Entry // the root's one child, if the root is made up
	err  error
}

func (f *fileSystem) cursor(folder side) *cursor {
	c := f.r.cursor(f.ctx, folder.entry, folder.at)
	if f.only != nil {
		c.frames = []frame{{rest: []Entry{*f.only}}}
	}
	return c
}

// lookUp is resolve with the checks and errors that package fs asks for.
func (f *fileSystem) lookUp(op, name string, follow bool) (found side, err error) {
	// Names that are not UTF-8 can be listed, so they can be opened too.
	if !fs.ValidPath(strings.ToValidUTF8(name, "?")) {
		err = fs.ErrInvalid
	} else if err = f.err; err == nil {
		found, err = f.resolve(name, follow)
	}
	if err != nil {
		return side{}, &fs.PathError{Op: op, Path: name, Err: err}
	}
	return found, nil
}

// resolve follows the links on the way to name, and one at its end if told to.
func (f *fileSystem) resolve(name string, follow bool) (side, error) {
	way := []side{{entry: &f.root}}
	for names, followed := strings.Split(name, "/"), 0; len(names) > 0; {
		here, next := way[len(way)-1], names[0]
		names = names[1:]
		switch {
		case !here.isFolder(), next == ".." && len(way) == 1:
			return side{}, fs.ErrNotExist
		case next == "..":
			way = way[:len(way)-1]
			continue
		case next == "" || next == ".":
			continue
		}
		e, at, err := f.cursor(here).find([]byte(next))
		switch {
		case err != nil:
			return side{}, err
		case e == nil:
			return side{}, fs.ErrNotExist
		case e.Kind != Link || len(names) == 0 && !follow:
			way = append(way, side{new(*e), at})
		case e.Target[0] == '/':
			return side{}, fs.ErrNotExist
		case followed == maxFollowed:
			return side{}, errLinkLoop
		default:
			followed++
			names = append(strings.Split(string(e.Target), "/"), names...)
		}
	}
	return way[len(way)-1], nil
}

func (f *fileSystem) Open(name string) (fs.File, error) {
	found, err := f.lookUp("open", name, true)
	if err != nil {
		return nil, err
	}
	info := fileInfo{path.Base(name), *found.entry}
	if found.isFolder() {
		return &openFolder{path: name, info: info, cursor: f.cursor(found)}, nil
	}
	return newOpenFile(f.ctx, f.r, name, info), nil
}

func (f *fileSystem) Stat(name string) (fs.FileInfo, error) { return f.stat("stat", name, true) }

func (f *fileSystem) Lstat(name string) (fs.FileInfo, error) { return f.stat("lstat", name, false) }

func (f *fileSystem) stat(op, name string, follow bool) (fs.FileInfo, error) {
	found, err := f.lookUp(op, name, follow)
	if err != nil {
		return nil, err
	}
	return &fileInfo{path.Base(name), *found.entry}, nil
}

func (f *fileSystem) ReadLink(name string) (string, error) {
	found, err := f.lookUp("readlink", name, false)
	if err != nil {
		return "", err
	}
	if found.entry.Kind != Link {
		return "", &fs.PathError{Op: "readlink", Path: name, Err: fs.ErrInvalid}
	}
	return string(found.entry.Target), nil
}

type fileInfo struct {
	name  string
	entry Entry
}

func (i *fileInfo) Name() string       { return i.name }
func (i *fileInfo) Mode() fs.FileMode  { return i.entry.FileMode() }
func (i *fileInfo) ModTime() time.Time { return i.entry.Modified() }
func (i *fileInfo) IsDir() bool        { return i.entry.Kind == Folder }
func (i *fileInfo) Sys() any           { return &i.entry }

func (i *fileInfo) Size() int64 {
	if i.entry.Kind == File {
		return int64(i.entry.Size)
	}
	return int64(len(i.entry.Target))
}

type openFolder struct {
	path   string
	info   fileInfo
	cursor *cursor
	err    error // what ended the listing early
}

func (f *openFolder) Stat() (fs.FileInfo, error) { return &f.info, nil }

func (f *openFolder) Read([]byte) (int, error) {
	return 0, &fs.PathError{Op: "read", Path: f.path, Err: ErrNotFile}
}

func (f *openFolder) Close() error {
	f.cursor, f.err = nil, fs.ErrClosed
	return nil
}

// ReadDir reports a lost page once, and the next call goes on after it.
func (f *openFolder) ReadDir(count int) (entries []fs.DirEntry, err error) {
	for err = f.err; err == nil && (count <= 0 || len(entries) < count); {
		var e *Entry
		if e, _, err = f.cursor.next(nil); e == nil {
			break
		}
		entries = append(entries, fs.FileInfoToDirEntry(&fileInfo{string(e.Name), *e}))
	}
	if err != nil {
		if !isHole(err) {
			f.err = err
		}
		return entries, &fs.PathError{Op: "readdir", Path: f.path, Err: err}
	}
	if count > 0 && len(entries) == 0 {
		return nil, io.EOF
	}
	return entries, nil
}
