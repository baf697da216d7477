//go:build unix

package folder

import (
	"bytes"
	"context"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/snapshot/snapshottest"
	"github.com/storna/storna/internal/volume/stripe"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// body is what folderOf puts in a file. It is too long for an entry to hold.
func body(path string) string { return path + strings.Repeat(".", snapshot.MaxInline) }

func folderOf(t *testing.T, paths ...string) string {
	dir := t.TempDir()
	for _, path := range paths {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, path)), 0o755))
		check(t, os.WriteFile(filepath.Join(dir, path), []byte(body(path)), 0o644))
	}
	return dir
}

func numbered(count int) (names []string) {
	for i := range count {
		names = append(names, strconv.Itoa(i))
	}
	return names
}

func textOf(path string) string { return string(must.Get(os.ReadFile(path))) }

// later is a clock by which no file is fresh.
func later() time.Time { return time.Now().Add(time.Hour) }

func problemPaths(problems []Problem) (paths []string) {
	for _, problem := range problems {
		paths = append(paths, problem.Path)
	}
	return paths
}

// A volume is a folder that was read. Files that start with a name ending in "-lost" or "-away" cannot be fetched.
type volume struct {
	*snapshottest.Blobs
	ctx  context.Context
	root snapshot.Entry
	// meanwhile, if set, is called as a restore writes.
	meanwhile func()
	stranger  bool
}

func newVolume(t *testing.T) *volume { return &volume{Blobs: snapshottest.New(), ctx: t.Context()} }

func volumeOf(t *testing.T, dir string) *volume {
	v := newVolume(t)
	must.Get(v.read(&Source{Path: dir}))
	return v
}

func (v *volume) Prefetch(ctx context.Context, id snapshot.ID) func() ([]byte, error) {
	data, err := v.Get(ctx, id)
	if final := bytes.Contains(data, []byte("-lost.")); final || bytes.Contains(data, []byte("-away.")) {
		data, err = nil, &stripe.Hole{Err: io.ErrUnexpectedEOF, Final: final}
	}
	return func() ([]byte, error) { return data, err }
}

func (v *volume) writer() *snapshot.Writer { return snapshot.NewWriter(v, stripe.Key{}) }

func (v *volume) reader() *snapshot.Reader { return snapshot.NewReader(v) }

// read makes a snapshot, whose parent is the one before.
func (v *volume) read(s *Source) (Listing, error) {
	listing, err := s.Read(v.ctx, v.writer(), v.reader(), &v.root)
	if err == nil {
		v.root = listing.Root
	}
	return listing, err
}

func (v *volume) restore(d Destination) (Restored, error) {
	if d.Trusted = !v.stranger; d.Warn == nil {
		d.Warn = func(string) {}
	}
	if v.meanwhile != nil {
		d.Progress = func(uint64) { v.meanwhile() }
	}
	if err := d.Check(v.root.Kind); err != nil {
		return Restored{}, err
	}
	return d.Write(v.ctx, v.reader(), &v.root)
}

func (v *volume) find(path string) snapshot.Entry {
	return must.Get(v.reader().Find(v.ctx, &v.root, path))
}

func (v *volume) text(path string) string {
	entry := v.find(path)
	stream := v.reader().Stream(v.ctx, &entry)
	defer stream.Close()
	var out strings.Builder
	must.Get(stream.Next())
	return must.Get(&out, stream.Copy(&out, nil)).String()
}

func (v *volume) paths() (paths []string) {
	for node, err := range v.reader().Walk(v.ctx, &v.root) {
		paths = append(paths, must.Get(node, err).Path)
	}
	return paths[1:]
}

func (v *volume) apply(edits ...snapshot.Edit) {
	v.root = must.Get(snapshot.Apply(v.ctx, v.reader(), v.writer(), v.root, edits))
}

func (v *volume) edit(path string, change func(*snapshot.Entry)) {
	entry := v.find(path)
	change(&entry)
	v.apply(snapshot.Edit{Path: path, Entry: &entry})
}
