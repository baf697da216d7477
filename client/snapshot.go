package client

import (
	"cmp"
	"context"
	"io/fs"
	"iter"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/reading"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A Snapshot is a volume as one put left it, open for reading. It can be read for as long as the volume keeps it.
// It is an fs.FS whose files can seek; one that is a single file shows as a folder with that file.
type Snapshot struct {
	history *History
	opened  *reading.Snapshot
	files   *[]File // if they have been listed; a pointer keeps the type comparable
}

// Open reads the list of files of the newest snapshot of one of the owner's volumes. History reads only what is needed.
func (c *Client) Open(ctx context.Context, name string) (*Snapshot, error) {
	s, err := c.Latest(ctx, name)
	if err != nil {
		return nil, err
	}
	return s.history.listed(ctx)
}

func (h *History) listed(ctx context.Context) (*Snapshot, error) {
	s, _ := h.Snapshot(Selector{}) // every history has a newest
	files, err := s.list(ctx)
	if err != nil {
		return nil, err
	}
	s.files = &files
	return s, nil
}

// Info describes the snapshot.
func (s *Snapshot) Info() SnapshotInfo { return infoOfSnapshot(s.opened.Snapshot) }

// History returns the one that the snapshot came from.
func (s *Snapshot) History() *History { return s.history }

// Editable returns why Edit could not build on the snapshot, or nil.
func (s *Snapshot) Editable() error {
	name := s.history.name()
	switch {
	case s.history.opened.Opened.IsLegacy():
		return fault.Inputf("volume %q has format 1, and only a put can convert it", name)
	case s.opened.Root.Kind != snapshot.Folder:
		return errSingleFile(name)
	case s.opened.Damaged:
		return fault.Inputf("volume %q has lost files, and only a put can mend it", name)
	}
	return nil
}

// A File is one file, folder or link in a volume.
type File struct {
	// Path is slash-separated and, like Target, may hold any bytes.
	Path     string
	Mode     fs.FileMode
	Size     uint64
	Modified time.Time // zero for a file that came from a stream
	Target   string
}

func fileOf(path string, e *snapshot.Entry) File {
	if e.Kind == snapshot.Folder {
		return File{Path: path, Mode: e.FileMode(), Modified: e.Modified()}
	}
	return File{Path: cmp.Or(path, string(e.Name)), Mode: e.FileMode(), Size: e.Size, Modified: e.Modified(), Target: string(e.Target)}
}

// Walk yields a folder's contents, depth first, or the single file. It ends with the first error.
func (s *Snapshot) Walk(ctx context.Context) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		for node, err := range s.opened.Tree.Walk(ctx, &s.opened.Root) {
			if err != nil {
				yield(File{Path: node.Path}, err)
				return
			}
			if file := fileOf(node.Path, &node.Entry); file.Path != "" && !yield(file, nil) {
				return
			}
		}
	}
}

// maxListed bounds the memory that a stranger's volume can make Files take.
const maxListed = 20_000_000

func (s *Snapshot) list(ctx context.Context) ([]File, error) {
	if entries := s.opened.Root.Entries; entries > maxListed {
		return nil, fault.Inputf("%d files are too many to list at once; walk them from the volume's History", entries)
	}
	files := []File{}
	for file, err := range s.Walk(ctx) {
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
	return files, nil
}

// Files lists what Walk yields. For a snapshot that came from a History it has to fetch
// that first; if it cannot, it tells Config.Notify and returns nil, so use Walk there.
func (s *Snapshot) Files() []File {
	if s.files != nil {
		return slices.Clone(*s.files)
	}
	files, err := s.list(context.Background())
	if err != nil {
		s.history.client.dealer.Notify("the files cannot be listed: %v", err)
	}
	return files
}

// FS returns the snapshot as a file system whose reads end with ctx.
func (s *Snapshot) FS(ctx context.Context) fs.FS { return s.opened.Tree.FS(ctx, s.opened.Root) }

// Open implements fs.FS.
func (s *Snapshot) Open(name string) (fs.File, error) { return s.FS(context.Background()).Open(name) }

// ReadLink implements fs.ReadLinkFS.
func (s *Snapshot) ReadLink(name string) (string, error) {
	return fs.ReadLink(s.FS(context.Background()), name)
}

// Lstat implements fs.ReadLinkFS.
func (s *Snapshot) Lstat(name string) (fs.FileInfo, error) {
	return fs.Lstat(s.FS(context.Background()), name)
}
