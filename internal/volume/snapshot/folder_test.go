package snapshot_test

import (
	"errors"
	"io/fs"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

func isHole(err error) bool {
	_, ok := errors.AsType[*stripe.Hole](err)
	return ok
}

func TestEntriesKeepModeAndTime(t *testing.T) {
	mode, modified := fs.ModeDir|fs.ModeSetgid|fs.ModeSticky|0o750, time.Unix(-5, 7)
	info, err := fstest.MapFS{"d": {Mode: mode, ModTime: modified}}.Stat("d")
	if err != nil {
		t.Fatal(err)
	}
	if e := snapshot.NewEntry(info, "d", snapshot.Folder); e.Mode != 0o3750 || e.FileMode() != mode || !e.Timed() || !e.Modified().Equal(modified) {
		t.Errorf("the entry is %+v", e)
	}
	if e := snapshot.StreamEntry("s"); e.Timed() || !e.Modified().IsZero() || e.FileMode() != 0o600 {
		t.Errorf("a stream's entry is %+v", e)
	}
}

func TestOneOfManyEntriesCostsFewBlobs(t *testing.T) {
	f := newFixture(t)
	root := f.wide("", 30_000)
	var next snapshot.Entry
	for _, c := range []struct {
		name         string
		reads, added int
		action       func()
	}{
		{"finding", 3, 0, func() {
			_, err := f.r.Find(f.ctx, &root, nameOf(20_000))
			f.must(err)
		}},
		{"listing the end", 3, 0, func() {
			for _, err := range f.r.ChildrenFrom(f.ctx, &root, nameOf(29_999)) {
				f.must(err)
			}
		}},
		{"editing", 5, 5, func() { next = f.apply(root, snapshot.Edit{Path: nameOf(12_345)}) }},
		{"comparing", 8, 0, func() {
			if got := f.diff(&root, &next); !slices.Equal(got, []string{nameOf(12_345) + " true false"}) {
				t.Errorf("the changes are %q", got)
			}
		}},
		{"comparing equals", 0, 0, func() { f.diff(&root, &root) }},
		{"an empty folder", 0, 0, func() { f.folder("empty") }},
	} {
		if reads, added := f.cost(c.action); reads > c.reads || added > c.added {
			t.Errorf("%s read %d blobs and added %d", c.name, reads, added)
		}
	}
}

func TestApplyGivesTheSameTreeWhereverAFolderIsCutShort(t *testing.T) {
	f := newFixture(t)
	var children []snapshot.Entry
	for i := range 150 {
		// Two such entries fill a page.
		e := link(nameOf(i), "x")
		e.Name = append(e.Name, strings.Repeat("-", 4000)...)
		e.Attributes = []snapshot.Attribute{{Name: []byte("a"), Value: make([]byte, 128<<10)}}
		children = append(children, e)
	}
	root := f.folder("", children...)
	top := f.page(root)
	if len(top) < 2 || top[0].Mode != 1 {
		t.Fatalf("the folder has no third level: %d entries of level %d", len(top), top[0].Mode)
	}
	// End the folder one entry into its last subtree, which leaves that a chain of single pages.
	last := 150 - int(top[len(top)-1].Entries)
	remove := func(entries []snapshot.Entry) (edits []snapshot.Edit) {
		for _, e := range entries {
			edits = append(edits, snapshot.Edit{Path: string(e.Name)})
		}
		return edits
	}
	root = f.apply(root, remove(children[last+1:])...)
	if got, want := f.apply(root, remove(children[:last])...), f.folder("", children[last]); got.Sum() != want.Sum() {
		t.Errorf("editing gave %+v, and writing anew %+v", got, want)
	}
}

func TestTheLargestEntriesFitTheirPages(t *testing.T) {
	f := newFixture(t)
	var children []snapshot.Entry
	for i := range 8 {
		e := link(nameOf(i)+strings.Repeat("n", snapshot.MaxName-7), strings.Repeat("t", snapshot.MaxTarget))
		e.Owner, e.HardLink = []uint32{1, 2}, make([]byte, snapshot.MaxHardLink)
		for j := range snapshot.MaxAttributes {
			value := make([]byte, (i+1)/2%2*(snapshot.MaxAttributeBytes/snapshot.MaxAttributes-2))
			e.Attributes = append(e.Attributes, snapshot.Attribute{Name: []byte{byte(j >> 8), byte(j)}, Value: value})
		}
		children = append(children, e)
	}
	for e, err := range f.r.Children(f.ctx, new(f.folder("", children...))) {
		if f.must(err); e.Sum() != children[0].Sum() {
			t.Fatalf("%.7s came back changed", e.Name)
		}
		children = children[1:]
	}
	if len(children) > 0 {
		t.Errorf("%d entries are missing", len(children))
	}
}

func TestHugeSparseFilesSaturateAFolder(t *testing.T) {
	f := newFixture(t)
	huge := func(name string) snapshot.Entry {
		return f.written(name, func(out *snapshot.FileWriter) { f.must(out.Hole(math.MaxInt64)) })
	}
	root := f.folder("", huge("a"), huge("b"), huge("c"))
	if _, err := f.r.Find(f.ctx, &root, "c"); err != nil || root.Size != math.MaxUint64 {
		t.Errorf("the folder has %d bytes: %v", root.Size, err)
	}
}

func TestFolderWriterRefuses(t *testing.T) {
	f := newFixture(t)
	out := f.w.Folder(f.ctx)
	f.must(out.Add(link("b", "x")))
	for _, e := range []snapshot.Entry{link("a", "x"), link("b", "x"), link("c/d", "x"), link("c", "")} {
		if out.Add(e) == nil {
			t.Errorf("took %+v", e)
		}
	}
	var e snapshot.Entry
	if f.must(out.Finish(&e)); e.Entries != 1 {
		t.Errorf("the folder has %d entries", e.Entries)
	}
}

func TestALostPageCostsOnlyItsEntries(t *testing.T) {
	f := newFixture(t)
	wide := f.wide("wide", 1000)
	root := f.folder("", wide, link("z", "x"))
	lost := f.page(wide)[1]
	next := f.apply(root, snapshot.Edit{Path: "wide/" + string(lost.Name)}, snapshot.Edit{Path: "wide/" + nameOf(999)})
	f.Lose(lost.Pieces[0].ID)

	var holes []string
	var seen uint64
	note := func(path string, err error) {
		if isHole(err) {
			holes = append(holes, path)
		} else {
			f.must(err)
			seen++
		}
	}
	expect := func(what string, want uint64) {
		if seen != want || !slices.Equal(holes, []string{"wide"}) {
			t.Errorf("%s gave %d results and holes at %q, want %d and one", what, seen, holes, want)
		}
		holes, seen = nil, 0
	}
	for _, err := range f.r.Children(f.ctx, &wide) {
		note("wide", err)
	}
	expect("Children", 1000-lost.Entries)
	for node, err := range f.r.Walk(f.ctx, &root) {
		note(node.Path, err)
	}
	expect("Walk", 1003-lost.Entries)
	for change, err := range f.r.Diff(f.ctx, &root, &next) {
		note(change.Path, err)
	}
	expect("Diff", 1)
	f.must(f.r.Blobs(f.ctx, &root, func(snapshot.ID, bool) (bool, error) { seen++; return true, nil }, func(err error) error { note("wide", err); return nil }))
	expect("Blobs", uint64(2+len(f.page(wide))))
	if _, err := f.r.Find(f.ctx, &wide, string(lost.Name)); !isHole(err) {
		t.Errorf("finding a lost entry gave %v", err)
	}
	if _, err := snapshot.Apply(f.ctx, f.r, f.w, wide, []snapshot.Edit{{Path: string(lost.Name)}}); !isHole(err) {
		t.Errorf("editing a lost page gave %v", err)
	}
}

func TestBlobsListsAllThatWasStored(t *testing.T) {
	f := newFixture(t)
	root := f.folder("", f.pieced("long", numbered(1000)), f.file("sparse", make([]byte, 100)), f.wide("wide", 300))
	seen, data := map[snapshot.ID]bool{}, 0
	visit := func(id snapshot.ID, metadata bool) (bool, error) {
		if id == (snapshot.ID{}) {
			return false, errors.New("a hole was listed as a blob")
		}
		fresh := !seen[id]
		if seen[id] = true; !metadata {
			data++
		}
		return fresh, nil
	}
	if f.must(f.r.Blobs(f.ctx, &root, visit, nil)); len(seen) != f.Len() || data != 1000 || f.DataReads() > 0 {
		t.Errorf("saw %d of %d blobs, %d of them data, and read %d of those", len(seen), f.Len(), data, f.DataReads())
	}
	if reads, _ := f.cost(func() { f.must(f.r.Blobs(f.ctx, &root, visit, nil)) }); reads > 0 {
		t.Errorf("read %d blobs without being told to", reads)
	}
	if err := f.r.Blobs(f.ctx, &root, func(snapshot.ID, bool) (bool, error) { return true, fs.ErrClosed }, nil); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("the visitor's error became %v", err)
	}
}

func TestDiffOfRoots(t *testing.T) {
	f := newFixture(t)
	file, folder := f.file("a", []byte("1")), f.folder("", f.folder("d", link("l", "x")))
	owned, attributed := folder, folder
	owned.Owner, attributed.Attributes = []uint32{1, 1}, []snapshot.Attribute{{Name: []byte("a")}}
	for i, c := range []struct {
		old, next *snapshot.Entry
		want      []string
	}{
		{nil, nil, nil},
		{&file, new(f.file("b", []byte("1"))), nil},
		{&file, new(f.file("a", []byte("2"))), []string{" true true"}},
		{&folder, &owned, []string{" true true"}},
		{&folder, &attributed, []string{" true true"}},
		{&folder, nil, []string{" true false", "d true false", "d/l true false"}},
		{&file, &folder, []string{" true true", "d false true", "d/l false true"}},
	} {
		if got := f.diff(c.old, c.next); !slices.Equal(got, c.want) {
			t.Errorf("case %d: the changes are %q, want %q", i, got, c.want)
		}
	}
}

func TestApplyRefuses(t *testing.T) {
	f := newFixture(t)
	file := f.file("f", nil)
	root, deep := f.folder("", file), f.nest(file, snapshot.MaxDepth-1)
	for name, edit := range map[string]snapshot.Edit{
		"below a file":   {Path: "f/g", Entry: &file},
		"out of the top": {Path: "../g"},
		"no root":        {Path: "/"},
		"a bad entry":    {Entry: new(link("l", ""))},
		"a deep path":    {Path: strings.Repeat("d/", snapshot.MaxDepth+1), Entry: &file},
		"a deep folder":  {Path: "a/b", Entry: &deep},
	} {
		if _, err := snapshot.Apply(f.ctx, f.r, f.w, root, []snapshot.Edit{edit}); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	if err := f.readAll(f.apply(root, snapshot.Edit{Path: "a", Entry: &deep})); err != nil {
		t.Errorf("the deepest tree cannot be read: %v", err)
	}
}

func BenchmarkFolder(b *testing.B) {
	f := newFixture(b)
	root := f.wide("", 100_000)
	b.Run("write", func(b *testing.B) {
		for b.Loop() {
			f.wide("", 100_000)
		}
	})
	b.Run("walk", func(b *testing.B) {
		for b.Loop() {
			for _, err := range f.r.Walk(f.ctx, &root) {
				if err != nil {
					b.Fatal(err)
				}
			}
		}
	})
}
