package snapshot_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/storna/storna/internal/plumbing/seeded"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// set does to the model what an edit does to a tree, or returns false if it must be refused.
func (m model) set(path string, it *item) bool {
	for i := range path {
		if path[i] != '/' || it == nil {
			continue
		}
		if parent, ok := m[path[:i]]; !ok {
			m[path[:i]] = item{kind: snapshot.Folder, mode: 0o755}
		} else if parent.kind != snapshot.Folder {
			return false
		}
	}
	if m[path].kind == snapshot.Folder {
		maps.DeleteFunc(m, func(other string, _ item) bool { return strings.HasPrefix(other, path+"/") })
	}
	if delete(m, path); it != nil {
		m[path] = *it
	}
	return true
}

// A dice makes trees that are too large to draw item by item.
type dice struct {
	*rand.Rand
	padding string // long names fill pages sooner
}

func (d dice) path() string {
	folders := []string{"", "", "", "", "a/", "a/", "a.b/", "a/c/", "7/"}
	if folder := folders[d.IntN(len(folders))]; d.IntN(200) > 0 || folder == "" {
		return fmt.Sprint(folder, d.IntN(600), d.padding)
	}
	return []string{"a", "a/c", "7"}[d.IntN(3)]
}

func (d dice) item() *item {
	it := item{kind: snapshot.Kind(d.IntN(5) % 3), mode: 0o600 + d.Uint32N(2)}
	if it.kind != snapshot.Folder {
		it.text = strings.Repeat("xy"[d.IntN(2):], 1+40*d.IntN(2))
	}
	return &it
}

func drawTree(t *rapid.T) (*fixture, dice, model) {
	f := newFixture(t)
	f.w = snapshot.NewWriter(f.Blobs, stripe.Key{rapid.Byte().Draw(t, "key")})
	d := dice{Rand: rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))}
	if d.IntN(10) == 0 {
		d.padding = strings.Repeat("-", 3000)
	}
	m := model{"": {kind: snapshot.Folder, mode: 0o700}}
	for range []int{0, 3, 100, 700, 700}[d.IntN(5)] {
		m.set(d.path(), d.item())
	}
	return f, d, m
}

func TestReadingMatchesTheModel(t *testing.T) {
	seeded.Check(t, 25, func(t *rapid.T) {
		f, d, m := drawTree(t)
		root := f.build(m)
		var paths []string
		var size uint64
		kinds := map[snapshot.Kind]uint64{}
		s := f.r.Stream(f.ctx, &root)
		defer s.Close()
		for node, err := s.Next(); !errors.Is(err, io.EOF); node, err = s.Next() {
			f.must(err)
			text := bytes.NewBuffer(node.Entry.Target)
			if node.Entry.Kind == snapshot.File {
				f.must(s.Copy(text, nil))
				size += uint64(text.Len())
			}
			if got := (item{node.Entry.Kind, node.Entry.Mode, text.String()}); got != m[node.Path] {
				t.Fatalf("%q is %v, want %v", node.Path, got, m[node.Path])
			}
			if node.Path != "" && node.Depth != 1+strings.Count(node.Path, "/") {
				t.Fatalf("%q is at depth %d", node.Path, node.Depth)
			}
			paths = append(paths, node.Path)
			kinds[node.Entry.Kind]++
		}
		if !slices.Equal(paths, m.paths()) {
			t.Fatalf("walked %q, want %q", paths, m.paths())
		}
		if root.Size != size || root.Files != kinds[snapshot.File] || root.Links != kinds[snapshot.Link] || root.Entries != uint64(len(m)-1) {
			t.Fatalf("the root is %+v, but holds %d bytes in %v", root, size, kinds)
		}
		for range 20 {
			path := d.path()
			e, err := f.r.Find(f.ctx, &root, "./"+path+"//")
			if want, ok := m[path]; ok && (err != nil || e.Kind != want.kind || !strings.HasSuffix(path, string(e.Name))) || !ok && !errors.Is(err, fs.ErrNotExist) {
				t.Fatalf("found %+v, %v at %q, want %v", e, err, path, want)
			}
		}
		from := d.path()
		want := slices.DeleteFunc(paths, func(path string) bool { return path < from || strings.Contains(path, "/") })
		var got []string
		for e, err := range f.r.ChildrenFrom(f.ctx, &root, from) {
			f.must(err)
			got = append(got, string(e.Name))
		}
		if !slices.Equal(got, want) {
			t.Fatalf("from %q come %q, want %q", from, got, want)
		}
	})
}

func TestApplyAndDiffMatchTheModel(t *testing.T) {
	seeded.Check(t, 60, func(t *rapid.T) {
		f, d, old := drawTree(t)
		root, next := f.build(old), maps.Clone(old)
		var edits []snapshot.Edit
		edit := func(path string, it *item) {
			if !next.set(path, it) {
				return
			}
			if edits = append(edits, snapshot.Edit{Path: path}); it != nil {
				edits[len(edits)-1].Entry = new(f.entry("renamed", *it))
			}
		}
		if paths := old.paths()[1:]; d.IntN(2) == 0 {
			ends := []int{d.IntN(2) * d.IntN(len(paths)+1), max(d.IntN(2)*len(paths), d.IntN(len(paths)+1))}
			for _, path := range paths[slices.Min(ends):slices.Max(ends)] {
				edit(path, nil)
			}
		}
		for range []int{0, 1, 5, 200}[d.IntN(4)] {
			edit(d.path(), []*item{d.item(), d.item(), nil}[d.IntN(3)])
		}
		edited, fresh := f.apply(root, edits...), f.build(next)
		if edited.Sum() != fresh.Sum() {
			t.Fatalf("editing gave %+v, and writing anew %+v", edited, fresh)
		}
		both := maps.Clone(old)
		maps.Copy(both, next)
		var got, want []string
		for _, path := range both.paths() {
			a, was := old[path]
			b, is := next[path]
			if a != b {
				want = append(want, fmt.Sprint(path, " ", was, is))
			}
		}
		if got = f.diff(&root, &edited); !slices.Equal(got, want) {
			t.Fatalf("the changes are %q, want %q", got, want)
		}
	})
}

// diff returns each change's path, and whether it was and is there.
func (f *fixture) diff(old, next *snapshot.Entry) (changes []string) {
	for change, err := range f.r.Diff(f.ctx, old, next) {
		f.must(err)
		changes = append(changes, fmt.Sprint(change.Path, " ", change.Old != nil, change.New != nil))
	}
	return changes
}
