package snapshot_test

import (
	"errors"
	"io"
	"io/fs"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/ledger"
)

// readAll returns the first error in restoring a tree.
func (f *fixture) readAll(root snapshot.Entry) error {
	s := f.r.Stream(f.ctx, &root)
	defer s.Close()
	for {
		node, err := s.Next()
		if err == nil && node.Entry.Kind == snapshot.File {
			err = s.Copy(io.Discard, func(uint64) error { return nil })
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// forged returns a folder with one page of unchecked entries, and true counts.
func (f *fixture) forged(entries ...snapshot.Entry) snapshot.Entry {
	folder := snapshot.FolderEntry("d")
	var data []byte
	for _, e := range entries {
		data = append(data, codec.Encode(&e)...)
		folder.Size, folder.Files, folder.Links, folder.Entries = folder.Size+e.Size, folder.Files+e.Files, folder.Links+e.Links, folder.Entries+e.Entries
		if e.Kind != pageKind {
			folder.Entries++
		}
		switch e.Kind {
		case snapshot.File:
			folder.Files++
		case snapshot.Link:
			folder.Links++
		}
	}
	folder.Pieces = []snapshot.Piece{f.piece(true, data)}
	return folder
}

func (f *fixture) forgedPage(level uint32, entries ...snapshot.Entry) snapshot.Entry {
	e := f.forged(entries...)
	e.Name, e.Kind, e.Mode, e.Nanos = entries[0].Name, pageKind, level, 0
	return e
}

func forgedFile(pieces ...snapshot.Piece) snapshot.Entry {
	e := snapshot.Entry{Name: []byte("f"), Pieces: pieces}
	for _, p := range pieces {
		e.Size += p.Size
	}
	return e
}

func (f *fixture) forgedList(pieces ...snapshot.Piece) snapshot.Piece {
	return snapshot.Piece{ID: f.piece(true, codec.Encode(pieces)).ID, Size: forgedFile(pieces...).Size, Nested: true}
}

func with(e snapshot.Entry, change func(*snapshot.Entry)) snapshot.Entry {
	e.Pieces = slices.Clone(e.Pieces)
	change(&e)
	return e
}

// badEntries are wrong in one way each, which shows without reading a blob.
func (f *fixture) badEntries() map[string]snapshot.Entry {
	type entry = snapshot.Entry
	blob := f.piece(false, []byte("contents"))
	file, inline, symlink := forgedFile(blob), f.file("f", []byte("abc")), link("l", "x")
	folder := f.folder("d", file, symlink)
	attributes := func(size int, names ...string) entry {
		return with(file, func(e *entry) {
			for _, name := range names {
				e.Attributes = append(e.Attributes, snapshot.Attribute{Name: []byte(name), Value: make([]byte, size)})
			}
		})
	}
	var many []string
	for i := range snapshot.MaxAttributes + 1 {
		many = append(many, nameOf(i))
	}
	return map[string]entry{
		"unknown kind":          {Name: []byte("f"), Kind: pageKind + 1},
		"long name":             link(strings.Repeat("n", snapshot.MaxName+1), "x"),
		"mode":                  with(file, func(e *entry) { e.Mode = 0o10000 }),
		"nanoseconds":           with(file, func(e *entry) { e.Nanos = 1e9 + 1 }),
		"half an owner":         with(file, func(e *entry) { e.Owner = []uint32{1} }),
		"long hard link":        with(file, func(e *entry) { e.HardLink = make([]byte, 17) }),
		"hard-linked folder":    with(folder, func(e *entry) { e.HardLink = []byte{1} }),
		"many attributes":       attributes(0, many...),
		"large attributes":      attributes(snapshot.MaxAttributeBytes/2, "a", "b"),
		"unnamed attribute":     attributes(0, ""),
		"repeated attribute":    attributes(0, "a", "a"),
		"unsorted attributes":   attributes(0, "b", "a"),
		"no target":             link("l", ""),
		"long target":           link("l", strings.Repeat("t", snapshot.MaxTarget+1)),
		"file with a target":    with(file, func(e *entry) { e.Target = []byte("x") }),
		"link with contents":    with(symlink, func(e *entry) { e.Size, e.Pieces = file.Size, file.Pieces }),
		"inline folder":         with(folder, func(e *entry) { e.Inline = []byte("x") }),
		"file with files":       with(file, func(e *entry) { e.Files = 1 }),
		"file with links":       with(file, func(e *entry) { e.Links = 1 }),
		"file with entries":     with(file, func(e *entry) { e.Entries = 1 }),
		"long inline":           with(inline, func(e *entry) { e.Inline, e.Size = make([]byte, 65), 65 }),
		"inline of other size":  with(inline, func(e *entry) { e.Size++ }),
		"inline and pieces":     with(inline, func(e *entry) { e.Pieces = []snapshot.Piece{{Size: 3}} }),
		"huge file":             forgedFile(snapshot.Piece{Size: math.MaxInt64 + 1}),
		"nine pieces":           forgedFile(slices.Repeat(file.Pieces, 9)...),
		"empty piece":           forgedFile(blob, snapshot.Piece{}),
		"nested hole":           forgedFile(snapshot.Piece{Size: 1, Nested: true}),
		"huge blob":             forgedFile(snapshot.Piece{ID: blob.ID, Size: snapshot.MaxBlob + 1}),
		"sizes that wrap":       forgedFile(snapshot.Piece{Size: math.MaxUint64}, blob),
		"too few pieces":        with(file, func(e *entry) { e.Size++ }),
		"counts without a page": with(folder, func(e *entry) { e.Pieces = nil }),
		"a page without counts": with(folder, func(e *entry) { e.Size, e.Files, e.Links, e.Entries = 0, 0, 0, 0 }),
		"countless entries":     with(folder, func(e *entry) { e.Entries = 1<<48 + 1 }),
		"too many files":        with(folder, func(e *entry) { e.Files = 3 }),
		"too many links":        with(folder, func(e *entry) { e.Links = 2 }),
		"two pages":             with(folder, func(e *entry) { e.Pieces = slices.Repeat(e.Pieces, 2) }),
		"nested page":           with(folder, func(e *entry) { e.Pieces[0].Nested = true }),
		"hole for a page":       with(folder, func(e *entry) { e.Pieces[0].ID = snapshot.ID{} }),
		"huge page":             with(folder, func(e *entry) { e.Pieces[0].Size = snapshot.MaxBlob + 1 }),
	}
}

// badTrees are wrong in one way each, somewhere in their blobs.
func (f *fixture) badTrees() map[string]snapshot.Entry {
	type entry = snapshot.Entry
	a, b, c := link("a", "x"), link("b", "x"), link("c", "x")
	blob := f.piece(false, []byte("contents"))
	folder := f.folder("d", a, f.folder("e"), f.file("f", []byte("abc")))
	pages, lists := f.forgedPage(0, a), f.forgedList(blob)
	for level := range uint32(15) {
		pages, lists = f.forgedPage(level+1, pages), f.forgedList(lists)
	}
	var crowd []entry
	for i := range 1025 {
		crowd = append(crowd, link(nameOf(i), "x"))
	}
	longer, shorter, wrongList := blob, blob, f.forgedList(blob)
	longer.Size++
	shorter.Size--
	wrongList.Size++
	return map[string]entry{
		"no name":                f.forged(link("", "x")),
		"dot":                    f.forged(link(".", "x")),
		"dot dot":                f.forged(link("..", "x")),
		"slash":                  f.forged(link("a/b", "x")),
		"NUL":                    f.forged(link("a\x00", "x")),
		"repeated":               f.forged(a, a),
		"unsorted":               f.forged(b, a),
		"repeated across pages":  f.forged(f.forgedPage(0, a, b), f.forgedPage(0, b, c)),
		"unsorted across levels": f.forged(f.forgedPage(1, f.forgedPage(0, a, c)), f.forgedPage(1, f.forgedPage(0, b))),
		"misnamed page":          f.forged(with(f.forgedPage(0, a), func(e *entry) { e.Name = b.Name })),
		"page with an owner":     f.forged(with(f.forgedPage(0, a), func(e *entry) { e.Owner = []uint32{1, 1} })),
		"empty page":             f.forged(entry{Name: a.Name, Kind: pageKind}, f.forgedPage(0, b)),
		"wrong level":            f.forged(f.forgedPage(1, a)),
		"mixed levels":           f.forged(a, f.forgedPage(0, b)),
		"too many levels":        f.forged(pages),
		"page as root":           f.forgedPage(0, a),
		"crowded page":           f.forged(crowd...),
		"wrong size":             with(folder, func(e *entry) { e.Size++ }),
		"wrong files":            with(folder, func(e *entry) { e.Files++ }),
		"wrong links":            with(folder, func(e *entry) { e.Links++ }),
		"wrong entries":          with(folder, func(e *entry) { e.Entries++ }),
		"wrong page length":      with(folder, func(e *entry) { e.Pieces[0].Size++ }),
		"not a page":             with(folder, func(e *entry) { e.Pieces[0] = blob }),
		"too deep":               f.nest(a, snapshot.MaxDepth+1),
		"short blob":             forgedFile(longer),
		"long blob":              forgedFile(shorter),
		"not a list":             forgedFile(snapshot.Piece{ID: blob.ID, Size: 8, Nested: true}),
		"wrong list size":        forgedFile(wrongList),
		"crowded list":           forgedFile(f.forgedList(slices.Repeat([]snapshot.Piece{blob}, 2049)...)),
		"too many lists":         forgedFile(f.forgedList(lists)),
	}
}

func TestBadEntriesAreRefusedUnread(t *testing.T) {
	f := newFixture(t)
	for name, e := range f.badEntries() {
		if e.Check() == nil {
			t.Errorf("%s: it passes its check", name)
		}
		if _, err := f.r.Find(f.ctx, new(f.forged(e)), string(e.Name)); !errors.Is(err, ledger.RuleEncoding) {
			t.Errorf("%s: in a page it gives %v", name, err)
		}
		for way, err := range f.everyWay(e) {
			if !errors.Is(err, ledger.RuleEncoding) {
				t.Errorf("%s: as a root, %s gives %v", name, way, err)
			}
		}
	}
}

func TestBadTreesAreRefused(t *testing.T) {
	f := newFixture(t)
	for name, root := range f.badTrees() {
		if err := f.readAll(root); !errors.Is(err, ledger.RuleEncoding) {
			t.Errorf("%s: restoring gives %v", name, err)
		}
		if root.Kind == snapshot.File {
			if _, err := fs.ReadFile(f.r.FS(f.ctx, root), "f"); !errors.Is(err, ledger.RuleEncoding) {
				t.Errorf("%s: reading gives %v", name, err)
			}
		}
	}
}

func TestAWalkHoldsBoundedPages(t *testing.T) {
	f, root := newFixture(t), link("d", "x")
	for range 260 {
		root.Attributes = []snapshot.Attribute{{Name: []byte("a"), Value: make([]byte, snapshot.MaxAttributeBytes-1)}}
		root = f.forged(root)
	}
	if _, err := f.r.Find(f.ctx, &root, strings.Repeat("d/", 260)); !errors.Is(err, ledger.RuleEncoding) {
		t.Errorf("65 MiB of pages on one path give %v", err)
	}
}

// everyWay returns the last error from each way to read a root.
func (f *fixture) everyWay(root snapshot.Entry) map[string]error {
	errs := map[string]error{"Stream": f.readAll(root)}
	for _, err := range f.r.Children(f.ctx, &root) {
		errs["Children"] = err
	}
	for _, err := range f.r.Pieces(f.ctx, &root) {
		errs["Pieces"] = err
	}
	for _, err := range f.r.Diff(f.ctx, new(f.folder("", link("a", "x"))), &root) {
		errs["Diff"] = err
	}
	_, errs["Find"] = f.r.Find(f.ctx, &root, "d/f")
	_, errs["FS"] = fs.ReadDir(f.r.FS(f.ctx, root), ".")
	_, errs["Apply"] = snapshot.Apply(f.ctx, f.r, f.w, root, []snapshot.Edit{{Path: "d/f"}})
	errs["Blobs"] = f.r.Blobs(f.ctx, &root, func(snapshot.ID, bool) (bool, error) { return true, nil }, nil)
	return errs
}

// FuzzBlob reads one blob as a page, as a list of pieces and as a catalog.
func FuzzBlob(fuzz *testing.F) {
	f := newFixture(fuzz)
	long := f.pieced("long", numbered(20))
	catalog, err := (&snapshot.Catalog{Snapshots: []snapshot.Snapshot{{Root: long}}}).Encode()
	f.must(err)
	fuzz.Add(catalog, uint64(0), uint64(0), uint64(0), uint64(0))
	for _, e := range []snapshot.Entry{long, f.wide("", 200), f.folder("", f.wide("d", 3), link("l", "d"), long)} {
		data, err := f.Get(f.ctx, e.Pieces[0].ID)
		f.must(err)
		fuzz.Add(data, e.Size, e.Files, e.Links, e.Entries)
	}
	fuzz.Fuzz(func(t *testing.T, data []byte, size, files, links, entries uint64) {
		f.t = t
		blob := f.piece(true, data[:min(len(data), snapshot.MaxBlob)])
		folder := snapshot.Entry{Kind: snapshot.Folder, Pieces: []snapshot.Piece{blob}, Size: size, Files: files, Links: links, Entries: entries}
		for _, root := range []snapshot.Entry{folder, forgedFile(blob), forgedFile(snapshot.Piece{ID: blob.ID, Size: size, Nested: true})} {
			errs := f.everyWay(root)
			_, errs["Catalog"] = snapshot.DecodeCatalog(data)
			for way, err := range errs {
				expected := []error{nil, ledger.RuleEncoding, fs.ErrNotExist, snapshot.ErrNotFile, snapshot.ErrNotFolder}
				if !isHole(err) && !slices.ContainsFunc(expected, func(want error) bool { return errors.Is(err, want) }) {
					t.Errorf("%s gives %v", way, err)
				}
			}
			if errs["Stream"] == nil && errs["Blobs"] != nil {
				t.Errorf("a tree that restores has blobs that cannot be listed: %v", errs["Blobs"])
			}
		}
	})
}
