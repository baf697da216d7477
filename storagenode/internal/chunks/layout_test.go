package chunks

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

func kept(t testing.TB, s Store, offsets ...uint32) []Chunk {
	var wants []Want
	for _, offset := range offsets {
		wants = append(wants, Want{Shelf: shelf, Label: por.Label{Offset: offset}})
	}
	return new(Batch).Read(t.Context(), s, wants)
}

func write(t *testing.T, s Store, offset uint32, tag por.Tag, data []byte, commit bool) {
	t.Helper()
	w := s.NewWriter(shelf)
	defer w.Close()
	w.layout = paired
	_, err := w.Stage(por.Label{Offset: offset}, tag, data)
	if err == nil && commit {
		err = w.Commit()
	}
	if err != nil {
		t.Fatal(err)
	}
}

// The fixture was written when the layout was made. It is never written again.
func TestLayout2StaysReadable(t *testing.T) {
	const name = "00000000000000000000000000000000-1.2"
	s := Store{Dir: filepath.Join(t.TempDir(), "node")}
	packed := must.Get(os.ReadFile(filepath.Join("testdata", "layout-2", name+".gz")))
	raw := must.Get(io.ReadAll(must.Get(gzip.NewReader(bytes.NewReader(packed)))))
	if err := errors.Join(
		os.MkdirAll(s.shelfDir(shelf), 0o700), os.WriteFile(filepath.Join(s.shelfDir(shelf), name), raw, 0o600),
		os.WriteFile(s.markPath(), must.Get(os.ReadFile(filepath.Join("testdata", "layout-2", "node.layout"))), 0o600), s.readMark(),
	); err != nil {
		t.Fatal(err)
	}
	for offset, size := range map[uint32]int{8192: por.ChunkSize, 8193: 5000, 8194: 64, 8195: por.ChunkSize - 4096, 8192 + 257: 65} {
		want, tag, label := bytes.Repeat([]byte{byte(offset) + 1}, size), por.Tag{byte(offset), 2}, por.Label{Offset: offset}
		if data, got, err := s.Read(shelf, label, make([]byte, por.ChunkSize)); err != nil || !bytes.Equal(data, want) || got != tag {
			t.Errorf("%d: %v", offset, err)
		}
		// These are the places that docs/formats.md gives.
		group, cell := int(offset%8192/256)*34_111_488, int(offset%256)
		pair := group + 32_768 + cell/2*266_240
		if h := raw[group+cell*128:][:128]; size > 64 &&
			(!bytes.Equal(raw[pair+131_072+cell%2*128:][:128], h) || !bytes.Equal(raw[pair+cell%2*135_168:][:size], want)) {
			t.Errorf("%d is not where the format says", offset)
		}
		if got := kept(t, s, offset)[0]; got.Err != nil || !bytes.Equal(got.Data, want) || got.Tag != tag {
			t.Errorf("%d in a batch: %v", offset, got.Err)
		}
	}
}

func TestANewerLayoutIsRefused(t *testing.T) {
	s := Store{Dir: filepath.Join(t.TempDir(), "node")}
	if err := errors.Join(s.MarkLayout(), s.readMark()); err != nil {
		t.Fatal(err)
	}
	newer := codec.File[[]byte]{Kind: markFile.Kind, Version: markFile.Version + 1}.Encode(nil)
	if err := os.WriteFile(s.markPath(), newer, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := s.MarkLayout(); !errors.Is(err, codec.ErrNewer) || !errors.Is(s.CheckLayout(), codec.ErrNewer) {
		t.Error(err)
	}
}

func TestAnExtentGoesOnAcrossLayouts(t *testing.T) {
	s, _ := filled(t, plain, 254)
	offsets := []uint32{256, 255, 254}
	for _, offset := range offsets {
		write(t, s, offset, por.Tag{1}, contents(offset), true)
	}
	for i, got := range kept(t, s, offsets...) {
		if got.Err != nil || !bytes.Equal(got.Data, contents(offsets[i])) {
			t.Errorf("%d: %v", offsets[i], got.Err)
		}
	}
	if missing, err := s.Missing(shelf, ledger.Labels{{Start: 253, End: 258}}, true); err != nil || !slices.Equal(missing, ledger.Labels{{Start: 253, End: 254}, {Start: 257, End: 258}}) {
		t.Error(missing, err)
	}
	if files, extents := must.Get(s.segments(shelf)), must.Get(s.Extents(shelf)); len(files) != 2 || len(extents) != 1 {
		t.Error(files, extents)
	}
}

// Otherwise an owner could have the node prove from a chunk whose tag was never checked.
func TestARejectedChunkLeavesNoCopyToProveFrom(t *testing.T) {
	s := Store{Dir: t.TempDir()}
	for offset, data := range [][]byte{contents(0), []byte("inline")} {
		write(t, s, uint32(offset), por.Tag{6}, contents(0), false)
		write(t, s, uint32(offset), por.Tag{1}, data, true)
		if got := kept(t, s, uint32(offset))[0]; got.Err != nil || got.Tag != (por.Tag{1}) || !bytes.Equal(got.Data, data) {
			t.Errorf("%d: tag %x, %v", offset, got.Tag[0], got.Err)
		}
	}
}

func TestEitherHeaderIsEnoughToProve(t *testing.T) {
	s, _ := filled(t, paired, 0, 1, 2)
	f := must.Get(s.open(shelf, por.Label{}, os.O_RDWR))
	defer f.Close()
	for _, at := range []int64{paired.headerAt(0), copyAt(1), paired.cellAt(2)} {
		must.Get(f.WriteAt([]byte("damage"), at))
	}
	if got := kept(t, s, 0, 1, 2); !bytes.Equal(got[0].Data, contents(0)) || !bytes.Equal(got[1].Data, contents(1)) || !errors.Is(got[2].Err, ErrLost) {
		t.Error(got[0].Err, got[1].Err, got[2].Err)
	}
}
