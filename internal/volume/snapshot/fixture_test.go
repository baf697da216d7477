package snapshot_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/snapshot/snapshottest"
	"github.com/storna/storna/internal/volume/stripe"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// pageKind is the kind of an entry that stands for a page.
const pageKind = snapshot.Link + 1

// A failer is a *testing.T or a *rapid.T.
type failer interface {
	Helper()
	Fatal(args ...any)
	Context() context.Context
}

// A fixture writes and reads trees in memory.
type fixture struct {
	*snapshottest.Blobs
	t   failer
	ctx context.Context
	w   *snapshot.Writer
	r   *snapshot.Reader
}

func newFixture(t failer) *fixture {
	blobs := snapshottest.New()
	return &fixture{blobs, t, t.Context(), snapshot.NewWriter(blobs, stripe.Key{1}), snapshot.NewReader(blobs)}
}

func (f *fixture) must(err error) {
	if err != nil {
		f.t.Helper()
		f.t.Fatal(err)
	}
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

// written returns a file with whatever write puts in it.
func (f *fixture) written(name string, write func(*snapshot.FileWriter)) snapshot.Entry {
	e, out := snapshot.StreamEntry(name), f.w.File(f.ctx)
	write(out)
	f.must(out.Finish(&e))
	return e
}

func (f *fixture) write(out io.Writer, data []byte) {
	_, err := out.Write(data)
	f.must(err)
}

func (f *fixture) file(name string, data []byte) snapshot.Entry {
	return f.written(name, func(out *snapshot.FileWriter) { f.write(out, data) })
}

func (f *fixture) piece(metadata bool, data []byte) snapshot.Piece {
	id, err := f.Add(f.ctx, metadata, data)
	f.must(err)
	return snapshot.Piece{ID: id, Size: uint64(len(data))}
}

// pieced returns a file with one blob for each part.
func (f *fixture) pieced(name string, parts [][]byte) snapshot.Entry {
	return f.written(name, func(out *snapshot.FileWriter) {
		for _, part := range parts {
			f.must(out.Piece(f.piece(false, part)))
		}
	})
}

func numbered(count int) (parts [][]byte) {
	for i := range count {
		parts = append(parts, fmt.Appendf(nil, "%07d\n", i))
	}
	return parts
}

func link(name, target string) snapshot.Entry {
	return snapshot.Entry{Name: []byte(name), Kind: snapshot.Link, Mode: 0o777, Target: []byte(target)}
}

func (f *fixture) folder(name string, children ...snapshot.Entry) snapshot.Entry {
	e, out := snapshot.FolderEntry(name), f.w.Folder(f.ctx)
	for _, child := range children {
		f.must(out.Add(child))
	}
	f.must(out.Finish(&e))
	return e
}

func nameOf(i int) string { return fmt.Sprintf("%07d", i) }

// wide returns a folder of files that hold their own names.
func (f *fixture) wide(name string, count int) snapshot.Entry {
	children := make([]snapshot.Entry, count)
	for i := range children {
		children[i] = f.file(nameOf(i), []byte(nameOf(i)))
	}
	return f.folder(name, children...)
}

// nest returns e below so many folders, all named d.
func (f *fixture) nest(e snapshot.Entry, depth int) snapshot.Entry {
	for range depth {
		e = f.folder("d", e)
	}
	return e
}

// page decodes the page that a folder's entry or a page's entry names.
func (f *fixture) page(e snapshot.Entry) (entries []snapshot.Entry) {
	data, err := f.Get(f.ctx, e.Pieces[0].ID)
	for f.must(err); len(data) > 0; entries = append(entries, e) {
		e, data, err = codec.DecodeFirst[snapshot.Entry](data)
		f.must(err)
	}
	return entries
}

func (f *fixture) leaves(file snapshot.Entry) (pieces []snapshot.Piece) {
	for p, err := range f.r.Pieces(f.ctx, &file) {
		f.must(err)
		pieces = append(pieces, p)
	}
	return pieces
}

func (f *fixture) contents(file snapshot.Entry) []byte {
	s := f.r.Stream(f.ctx, &file)
	defer s.Close()
	_, err := s.Next()
	f.must(err)
	var out bytes.Buffer
	f.must(s.Copy(&out, nil))
	return out.Bytes()
}

func (f *fixture) apply(root snapshot.Entry, edits ...snapshot.Edit) snapshot.Entry {
	root, err := snapshot.Apply(f.ctx, f.r, f.w, root, edits)
	f.must(err)
	return root
}

// cost returns how many blobs an action reads and adds.
func (f *fixture) cost(action func()) (reads, added int) {
	reads, added = f.Reads(), f.Len()
	action()
	return f.Reads() - reads, f.Len() - added
}

// A model is a tree as a map from path to item. The root's path is empty.
type model map[string]item

type item struct {
	kind snapshot.Kind
	mode uint32
	text string // contents or target
}

func walkOrder(a, b string) int {
	return strings.Compare(strings.ReplaceAll(a, "/", "\x00"), strings.ReplaceAll(b, "/", "\x00"))
}

func (m model) paths() []string { return slices.SortedFunc(maps.Keys(m), walkOrder) }

func (f *fixture) entry(name string, it item, children ...snapshot.Entry) (e snapshot.Entry) {
	switch it.kind {
	case snapshot.File:
		e = f.file(name, []byte(it.text))
	case snapshot.Link:
		e = link(name, it.text)
	default:
		e = f.folder(name, children...)
	}
	e.Mode = it.mode
	return e
}

func (f *fixture) build(m model) snapshot.Entry {
	paths := m.paths()
	var next func() snapshot.Entry
	next = func() snapshot.Entry {
		path := paths[0]
		var children []snapshot.Entry
		for paths = paths[1:]; len(paths) > 0 && (path == "" || strings.HasPrefix(paths[0], path+"/")); {
			children = append(children, next())
		}
		return f.entry(path[strings.LastIndex(path, "/")+1:], m[path], children...)
	}
	return next()
}
