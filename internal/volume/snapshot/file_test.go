package snapshot_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/restic/chunker"

	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

func sizes(pieces []snapshot.Piece) (sizes []uint64) {
	for _, p := range pieces {
		sizes = append(sizes, p.Size)
	}
	return sizes
}

func TestFilesComeBackHoweverTheyWereWritten(t *testing.T) {
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 1))
	for _, size := range []int{0, 1, 64, 65, 64 << 10, 256 << 10, 256<<10 + 1, snapshot.MaxBlob, 7 << 20} {
		data := noise(1, size)
		whole := f.file("f", data)
		split := f.written("f", func(out *snapshot.FileWriter) {
			for rest := data; len(rest) > 0; {
				n := min(len(rest), random.IntN(1<<random.IntN(21)+1))
				f.write(out, rest[:n])
				rest = rest[n:]
			}
		})
		read := f.written("f", func(out *snapshot.FileWriter) {
			if n, err := out.ReadFrom(iotest.DataErrReader(bytes.NewReader(data))); err != nil || n != int64(size) {
				t.Fatalf("read %d of %d bytes: %v", n, size, err)
			}
		})
		if whole.Sum() != split.Sum() || whole.Sum() != read.Sum() {
			t.Errorf("%d bytes were cut as %v, %v and %v", size, sizes(whole.Pieces), sizes(split.Pieces), sizes(read.Pieces))
		}
		if !bytes.Equal(f.contents(whole), data) || (len(whole.Pieces) == 0) != (size <= snapshot.MaxInline) {
			t.Errorf("%d bytes came back changed, or were stored wrongly as %+v", size, whole)
		}
	}
}

func TestCutsAreThoseOfTheChunkerUnderTheKey(t *testing.T) {
	f := newFixture(t)
	data := slices.Concat(noise(2, 5<<20), bytes.Repeat([]byte{1}, 3<<20), noise(3, 1<<20))
	polynomial, err := chunker.DerivePolynomial(rand.NewChaCha8(stripe.Key{1}.Derive("cut-contents", nil)))
	f.must(err)
	plain := chunker.NewWithBoundaries(bytes.NewReader(data), polynomial, 256<<10, snapshot.MaxBlob)
	plain.SetAverageBits(18)
	var want []uint64
	for chunk, err := plain.Next(nil); err == nil; chunk, err = plain.Next(chunk.Data) {
		want = append(want, uint64(chunk.Length))
	}
	if got := sizes(f.leaves(f.file("f", data))); !slices.Equal(got, want) || !slices.Contains(got, snapshot.MaxBlob) {
		t.Errorf("cut as %v, want %v with one of the largest size", got, want)
	}
	if _, added := f.cost(func() { f.file("f", slices.Insert(data, 1<<20, 7)) }); added > 3 {
		t.Errorf("one more byte made %d blobs", added)
	}
	f.w = snapshot.NewWriter(f.Blobs, stripe.Key{2})
	if got := sizes(f.leaves(f.file("f", data))); got[0] == want[0] {
		t.Errorf("another key cuts at %d too", got[0])
	}
}

func TestZerosTakeNoRoom(t *testing.T) {
	f := newFixture(t)
	e := f.written("f", func(out *snapshot.FileWriter) {
		f.write(out, noise(1, 100))
		f.must(out.Hole(1000))
		f.must(out.Piece(snapshot.Piece{Size: 24}))
		f.write(out, make([]byte, 3<<20))
		f.must(out.Hole(1))
		f.write(out, noise(2, 10))
		f.must(out.Hole(5))
	})
	if got := sizes(e.Pieces); !slices.Equal(got, []uint64{100, 1024, 3 << 20, 1, 10, 5}) || f.Added() != 110 {
		t.Errorf("the pieces are %v, in %d bytes", got, f.Added())
	}
	if !bytes.Equal(f.contents(e), slices.Concat(noise(1, 100), make([]byte, 3<<20+1025), noise(2, 10), make([]byte, 5))) {
		t.Error("the file came back changed")
	}
	small := f.written("f", func(out *snapshot.FileWriter) {
		f.must(out.Hole(2))
		f.write(out, []byte("a"))
		f.must(out.Hole(1))
	})
	if string(small.Inline) != "\x00\x00a\x00" || len(small.Pieces) > 0 {
		t.Errorf("a small sparse file is %+v", small)
	}
}

func TestLongListsChangeLittle(t *testing.T) {
	f, parts := newFixture(t), numbered(30_000)
	e := f.pieced("f", parts)
	if !bytes.Equal(f.contents(e), slices.Concat(parts...)) || len(e.Pieces) > 8 {
		t.Fatalf("the file came back changed, or its entry has %d pieces", len(e.Pieces))
	}
	if _, added := f.cost(func() { f.pieced("f", slices.Insert(parts, 1000, []byte("new"))) }); added > 4 {
		t.Errorf("one more piece made %d blobs", added)
	}
}

func TestOneBlobRepeatedStaysReadable(t *testing.T) {
	f := newFixture(t)
	// The first ID would end every list, and the second none.
	for _, id := range []snapshot.ID{{0: 1}, {31: 2}} {
		e := f.written("f", func(out *snapshot.FileWriter) {
			for range 40_000 {
				f.must(out.Piece(snapshot.Piece{ID: id, Size: snapshot.MaxBlob}))
			}
		})
		if got := len(f.leaves(e)); got != 40_000 {
			t.Errorf("%d pieces came back", got)
		}
	}
}

func TestFileWriterRefuses(t *testing.T) {
	f := newFixture(t)
	out := f.w.File(f.ctx)
	for _, p := range []snapshot.Piece{{ID: snapshot.ID{1}}, {ID: snapshot.ID{1}, Size: 1, Nested: true}, {ID: snapshot.ID{1}, Size: snapshot.MaxBlob + 1}} {
		if out.Piece(p) == nil {
			t.Errorf("took %+v", p)
		}
	}
	f.write(out, []byte("abandoned"))
	if e := f.file("f", []byte("next")); string(e.Inline) != "next" || out.Finish(&e) == nil {
		t.Errorf("an abandoned file was finished, or leaked into %q", e.Inline)
	}
	out = f.w.File(f.ctx)
	if f.must(out.Hole(math.MaxInt64)); out.Hole(1) == nil {
		t.Error("took a file that no offset can span")
	}
	if _, err := f.w.File(f.ctx).ReadFrom(iotest.ErrReader(io.ErrClosedPipe)); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("a failing source gave %v", err)
	}
	ctx, cancel := context.WithCancel(f.ctx)
	cancel()
	for _, data := range [][]byte{noise(1, 2<<20), make([]byte, 2<<20)} {
		if _, err := f.w.File(ctx).Write(data); !errors.Is(err, context.Canceled) {
			t.Errorf("a cancelled write gave %v", err)
		}
	}
}

type discard struct{}

func (discard) Add(context.Context, bool, []byte) (snapshot.ID, error) { return snapshot.ID{1}, nil }

func BenchmarkCut(b *testing.B) {
	f, data := newFixture(b), noise(1, 64<<20)
	f.w = snapshot.NewWriter(discard{}, stripe.Key{})
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		f.file("f", data)
	}
}
