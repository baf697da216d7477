package snapshot_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

func (f *fixture) next(s *snapshot.Stream, path string) {
	if node, err := s.Next(); err != nil || node.Path != path {
		f.t.Helper()
		f.t.Fatal("wanted ", path, ", got ", node.Path, ": ", err)
	}
}

func TestStreamReadsAheadWithinBounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		for size, want := range map[int][2]int{1 << 20: {15, 16}, 100: {2000, 2100}} {
			file := forgedFile(f.piece(false, noise(1, size)))
			var files []snapshot.Entry
			for i := range 5000 {
				file.Name = []byte(nameOf(i))
				files = append(files, file)
			}
			before := f.DataReads()
			s := f.r.Stream(f.ctx, new(f.folder("", files...)))
			synctest.Wait()
			if got := f.DataReads() - before; got < want[0] || got > want[1] {
				t.Errorf("fetched %d files of %d bytes ahead", got, size)
			}
			s.Close()
			if _, err := s.Next(); !errors.Is(err, context.Canceled) {
				t.Errorf("a closed stream gives %v", err)
			}
		}
	})
}

func TestStreamStopsFetchingAFileThatIsPassedOver(t *testing.T) {
	f := newFixture(t)
	blob := f.piece(false, noise(1, 1<<20))
	large := forgedFile(f.forgedList(slices.Repeat([]snapshot.Piece{blob}, 1000)...))
	s := f.r.Stream(f.ctx, new(f.folder("", large, f.file("g", noise(2, 100)))))
	defer s.Close()
	f.next(s, "")
	f.next(s, "f")
	f.next(s, "g")
	var out bytes.Buffer
	if f.must(s.Copy(&out, nil)); !bytes.Equal(out.Bytes(), noise(2, 100)) || f.DataReads() > 20 {
		t.Errorf("the next file has %d bytes, after %d fetches", out.Len(), f.DataReads())
	}
	if err := s.Copy(&out, nil); !errors.Is(err, snapshot.ErrNotFile) {
		t.Errorf("copying twice gives %v", err)
	}
}

func TestStreamGoesOnAfterLosses(t *testing.T) {
	f := newFixture(t)
	a, b, c := f.pieced("a", numbered(3)), f.pieced("b", numbered(20)), f.wide("c", 1)
	root := f.folder("", a, b, c, f.written("d", func(out *snapshot.FileWriter) { f.must(out.Hole(100)) }))
	f.Lose(a.Pieces[1].ID)
	f.Lose(b.Pieces[0].ID)
	f.Lose(c.Pieces[0].ID)
	s := f.r.Stream(f.ctx, &root)
	defer s.Close()
	f.next(s, "")
	for _, name := range []string{"a", "b"} {
		f.next(s, name)
		if err := s.Copy(io.Discard, nil); !isHole(err) {
			t.Errorf("copying %s gives %v", name, err)
		}
	}
	f.next(s, "c")
	if node, err := s.Next(); node.Path != "c" || !isHole(err) {
		t.Errorf("a lost folder gives %q, %v", node.Path, err)
	}
	f.next(s, "d")
	var out bytes.Buffer
	var zeros uint64
	f.must(s.Copy(&out, func(size uint64) error { zeros += size; return nil }))
	if _, err := s.Next(); !errors.Is(err, io.EOF) || zeros != 100 || out.Len() > 0 {
		t.Errorf("the end is %v, after a hole of %d and %d bytes", err, zeros, out.Len())
	}
}

func TestStreamDoesNotEndWellAfterAFailureThatWasPassedOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		s := f.r.Stream(f.ctx, new(f.folder("", f.badTrees()["not a list"], link("g", "x"))))
		defer s.Close()
		synctest.Wait()
		f.next(s, "")
		f.next(s, "f")
		if _, err := s.Next(); err == nil || errors.Is(err, io.EOF) {
			t.Errorf("the stream ends with %v", err)
		}
	})
}

type failing struct{ err error }

func (s failing) Get(context.Context, snapshot.ID) ([]byte, error) { return nil, s.err }

func (s failing) Prefetch(context.Context, snapshot.ID) func() ([]byte, error) {
	return func() ([]byte, error) { return nil, s.err }
}

func TestADroppedConnectionIsNotTheEnd(t *testing.T) {
	f := newFixture(t)
	for _, cause := range []error{io.EOF, &stripe.Hole{Err: io.EOF}} {
		f.r = snapshot.NewReader(failing{cause})
		for _, root := range []snapshot.Entry{f.wide("", 1), f.file("f", noise(1, 100))} {
			if err := f.readAll(root); err == nil || errors.Is(err, io.EOF) || isHole(err) != isHole(cause) {
				t.Errorf("%#v became %#v", cause, err)
			}
		}
	}
}
