//go:build linux || darwin

package folder

import (
	"bytes"
	"errors"
	"hash/crc32"
	"os"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
)

// sparseFile has data of the given lengths at the given offsets.
func sparseFile(t *testing.T, size int64, data map[int64]int) *os.File {
	file := must.Get(os.Create(t.TempDir() + "/sparse"))
	t.Cleanup(func() { check(t, file.Close()) })
	if check(t, file.Truncate(size)); !statusOf(must.Get(file.Stat())).sparse() {
		t.Skip("this file system has no holes")
	}
	for offset, length := range data {
		must.Get(file.WriteAt(bytes.Repeat([]byte("x"), length), offset))
	}
	return file
}

func TestHolesComeBackWhereverTheyLie(t *testing.T) {
	const size = 8<<20 + 5
	for name, data := range map[string]map[int64]int{
		"all over": nil, "at the start": {size - 9: 9}, "at the end": {0: 9}, "between": {0: 1, 1<<20 + 1: 2*smallFile + 7, 6 << 20: 4096, size - 1: 1},
	} {
		file, out := sparseFile(t, size, data), t.TempDir()+"/out"
		must.Get(volumeOf(t, file.Name()).restore(Destination{Path: out}))
		if check(t, treediff.Compare(file.Name(), out)); statusOf(must.Get(os.Stat(out))).allocated > size/2 {
			t.Errorf("a hole %s was filled", name)
		}
	}
}

func TestATerabyteOfHoleCostsNothing(t *testing.T) {
	const size = 1 << 40
	source, out := &Source{Path: sparseFile(t, size, map[int64]int{size / 2: 3}).Name()}, t.TempDir()+"/out"
	v, survey := volumeOf(t, source.Path), must.Get(source.Survey(t.Context()))
	must.Get(v.restore(Destination{Path: out}))
	file, middle := must.Get(os.Open(out)), make([]byte, 5)
	defer file.Close()
	must.Get(file.ReadAt(middle, size/2-1))
	if s := statusOf(must.Get(file.Stat())); string(middle) != "\x00xxx\x00" || s.size != size || survey.Size != size || max(s.allocated, survey.Bytes, v.Added()) > 1<<20 {
		t.Errorf("%q in %+v, from %+v", middle, s, survey)
	}
}

func TestAHoleMayBeFilledWithZerosWhileItIsReadButWithNothingElse(t *testing.T) {
	for filling, want := range map[byte]error{0: nil, 1: ErrChanged} {
		file := sparseFile(t, 8<<20, map[int64]int{2 << 20: 1, 4 << 20: 1})
		_, err := newVolume(t).read(&Source{Path: file.Name(), Progress: func(uint64) { must.Get(file.WriteAt([]byte{filling}, 1<<20)) }})
		if !errors.Is(err, want) {
			t.Errorf("with %d: %v", filling, err)
		}
	}
}

func TestAChecksumTakesAHoleForZeros(t *testing.T) {
	var sum checksum
	var whole []byte
	for _, hole := range []uint64{0, 1, 2, 255, 4096, 100_003} {
		sum.add(hole, []byte("data"))
		if whole = append(append(whole, make([]byte, hole)...), "data"...); sum != (checksum{uint64(len(whole)), crc32.Checksum(whole, castagnoli)}) {
			t.Errorf("after a hole of %d", hole)
		}
	}
}

func TestZerosThatWereWrittenComeBackWritten(t *testing.T) {
	const size = 16 << 20
	for name, written := range map[string]int64{"all of it": size, "half of it": size / 2} {
		t.Run(name, func(t *testing.T) {
			file, out := sparseFile(t, size, nil), t.TempDir()+"/out"
			must.Get(file.WriteAt(make([]byte, written), 0))
			must.Get(file.WriteAt([]byte("SWAPSPACE2"), 4086))
			v := volumeOf(t, file.Name())
			must.Get(v.restore(Destination{Path: out}))
			restored := must.Get(os.Open(out))
			defer restored.Close()
			if start, end := findData(restored, 0, size); start != 0 || end != uint64(written) || v.Added() > 2<<20 {
				t.Errorf("the data are from %d to %d, and %d bytes are stored", start, end, v.Added())
			}
			check(t, treediff.Compare(file.Name(), out))
		})
	}
}

func TestAFalseHoleInAFreshFileIsRead(t *testing.T) {
	const size = 8 << 20
	for name, claim := range map[string][2]uint64{"all is a hole": {size, size}, "the data start late": {6 << 20, 6<<20 + 4096}} {
		t.Run(name, func(t *testing.T) {
			file := sparseFile(t, size, map[int64]int{3<<20 + 5: 9, 6 << 20: 1})
			s := statusOf(must.Get(file.Stat()))
			in := newExtents(file, s)
			in.doubtHoles(s)
			in.findData = func(_ *os.File, from, size uint64) (start, end uint64) {
				if from > claim[0] {
					return size, size
				}
				return claim[0], claim[1]
			}
			var read []byte
			var holes uint64
			for buffer, ended := make([]byte, smallFile), false; !ended; {
				hole, data, last, err := in.next(buffer)
				check(t, err)
				read, holes, ended = append(append(read, make([]byte, hole)...), data...), holes+hole, last
			}
			if string(read) != textOf(file.Name()) || holes < 3<<20 {
				t.Errorf("it read other bytes, or only %d of holes", holes)
			}
		})
	}
}
