package snapshot_test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/fstest"

	"github.com/storna/storna/internal/volume/snapshot"
)

type seekable interface {
	fs.File
	io.Seeker
	io.ReaderAt
}

func (f *fixture) open(file snapshot.Entry) seekable {
	opened, err := f.r.FS(f.ctx, file).Open(string(file.Name))
	f.must(err)
	return opened.(seekable)
}

func TestFSConforms(t *testing.T) {
	f := newFixture(t)
	sparse := f.written("sparse", func(out *snapshot.FileWriter) {
		f.must(out.Hole(100))
		f.write(out, noise(1, 100))
	})
	root := f.folder("", f.folder("empty"), link("link", "long"), f.pieced("long", numbered(40)), f.file("nothing", nil), sparse, f.wide("wide", 70))
	f.must(fstest.TestFS(f.r.FS(f.ctx, root), "empty", "link", "long", "nothing", "sparse", "wide/"+nameOf(69)))
	f.must(fstest.TestFS(f.r.FS(f.ctx, sparse), "sparse"))
	f.must(fstest.TestFS(f.r.FS(f.ctx, f.file("../x", nil)), "data"))
}

func TestFSFollowsLinksOnlyWithin(t *testing.T) {
	f := newFixture(t)
	fsys := f.r.FS(f.ctx, f.folder("",
		link("absolute", "/f"), f.folder("d", f.folder("e"), link("up", "../f")), link("deep", "d/e/"), f.file("f", []byte("text")),
		link("loop", "loop"), link("out", "../f"), link("through", "f/../f"), link("via", "deep/../up"), link("\xff", "f")))
	for _, name := range []string{"d/up", "via", "\xff"} {
		if data, err := fs.ReadFile(fsys, name); string(data) != "text" {
			t.Errorf("%q holds %q: %v", name, data, err)
		}
	}
	for _, name := range []string{"absolute", "out", "through", "f/x", "missing"} {
		if _, err := fsys.Open(name); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("opening %q gives %v", name, err)
		}
	}
	if _, err := fsys.Open("loop"); err == nil {
		t.Error("opened a loop")
	}
	if target, err := fs.ReadLink(fsys, "out"); target != "../f" {
		t.Errorf("the link leads to %q: %v", target, err)
	}
	if _, err := fs.ReadLink(fsys, "f"); !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("reading a file as a link gives %v", err)
	}
}

func TestFSListsAFolderAsItIsRead(t *testing.T) {
	f := newFixture(t)
	root := f.wide("", 1000)
	lost := f.page(root)[3]
	f.Lose(lost.Pieces[0].ID)
	opened, err := f.r.FS(f.ctx, root).Open(".")
	f.must(err)
	folder := opened.(fs.ReadDirFile)
	if reads, _ := f.cost(func() { _, err = folder.ReadDir(1) }); err != nil || reads != 2 {
		t.Errorf("one entry took %d blobs: %v", reads, err)
	}
	early, hole := folder.ReadDir(-1)
	late, err := folder.ReadDir(-1)
	if !isHole(hole) || err != nil || len(early)+len(late) != 999-int(lost.Entries) {
		t.Errorf("listed %d entries, %v, then %d, %v", len(early), hole, len(late), err)
	}
}

func TestFSReadsAtAnyOffset(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
	parts := numbered(100_000)
	data, file := slices.Concat(parts...), f.open(f.pieced("f", parts))
	for i := range 40 {
		got := make([]byte, []int{20, 5000, 20, 400_000}[i%4])
		offset := random.IntN(len(data))
		want := data[offset:min(len(data), offset+len(got))]
		var n int
		var err error
		reads, _ := f.cost(func() { n, err = file.ReadAt(got, int64(offset)) })
		if !bytes.Equal(got[:n], want) || errors.Is(err, io.EOF) != (n < len(got)) || len(got) == 20 && reads > 8 {
			t.Fatalf("at %d, read %d of %d bytes from %d blobs: %v", offset, n, len(got), reads, err)
		}
	}
	if _, err := file.Seek(-1, io.SeekStart); !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("seeking before the start gives %v", err)
	}
	f.must(file.Close())
	if _, err := file.Read(make([]byte, 1)); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("reading a closed file gives %v", err)
	}
}

func TestFSReadsAheadOnlyInOrder(t *testing.T) {
	f := newFixture(t)
	file := f.open(f.pieced("f", slices.Repeat([][]byte{noise(1, 512<<10)}, 60)))
	_, err := file.Seek(10<<20, io.SeekStart)
	f.must(err)
	read := func(size int64) int {
		_, err := io.CopyN(io.Discard, file, size)
		f.must(err)
		return f.DataReads()
	}
	if first, second := read(4096), read(4096); first != 1 || second != 1 {
		t.Errorf("two small reads took %d, then %d blobs", first, second)
	}
	if got := read(4<<20 - 8192); got <= 8 || got > 16 {
		t.Errorf("reading 8 blobs in order fetched %d", got)
	}
	if got := read(16 << 20); got != 40 {
		t.Errorf("reading 40 blobs fetched %d", got)
	}
}
