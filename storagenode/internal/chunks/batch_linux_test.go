package chunks

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"runtime"
	"slices"
	"testing"
	"unsafe"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/proofs/por"
)

// readCalls counts the read system calls that do makes.
func readCalls(t *testing.T, do func()) int {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	count := func() (calls int) {
		stats, err := os.ReadFile("/proc/thread-self/io")
		if err != nil {
			t.Skip(err)
		}
		_, stats, _ = bytes.Cut(stats, []byte("syscr:"))
		must.Get(fmt.Sscan(string(stats), &calls))
		return calls
	}
	first, second := count(), count()
	do()
	return count() - second - (second - first)
}

func TestABatchReadsEachChunkOnce(t *testing.T) {
	offsets := []uint32{0, 1, 2, 255, 256, 8191, 8192}
	s, _ := filled(t, written, offsets...)
	var found []Chunk
	// The runtime may read for itself on this thread, but not every time.
	calls := readCalls(t, func() { found = kept(t, s, offsets...) })
	for range 3 {
		calls = min(calls, readCalls(t, func() { kept(t, s, offsets...) }))
	}
	for i, got := range found {
		if got.Err != nil || !bytes.Equal(got.Data, contents(offsets[i])) {
			t.Errorf("%d: %v", offsets[i], got.Err)
		}
	}
	if calls > len(offsets)+1 {
		t.Errorf("%d reads for %d chunks", calls, len(offsets))
	}
}

func TestABatchReadsInTheDisksOrder(t *testing.T) {
	s, offsets := Store{Dir: t.TempDir()}, []uint32{3 * 8192, 0, 2 * 8192, 8192}
	places := map[uint32]uint64{}
	for _, offset := range offsets {
		write(t, s, offset, por.Tag{1}, contents(offset), true)
		f := must.Get(s.open(shelf, por.Label{Offset: offset}, os.O_RDONLY))
		places[offset] = placeOnDisk(f.File, spanAt(offset))
		if f.Close(); places[offset] == 0 {
			t.Skip("this file system does not say where files lie")
		}
	}
	slices.SortFunc(offsets, func(a, b uint32) int { return cmp.Compare(places[b], places[a]) })
	// A batch fills its memory as it reads, so the last asked for must come first there.
	found := kept(t, s, offsets...)
	for i := range found[1:] {
		if uintptr(unsafe.Pointer(&found[i].Data[0])) < uintptr(unsafe.Pointer(&found[i+1].Data[0])) {
			t.Errorf("%d was read before %d, at %v", offsets[i], offsets[i+1], places)
		}
	}
}
