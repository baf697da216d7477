//go:build root && linux

package chunks

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/proofs/por"
)

const challenged = 64

// A loopDisk is a file system of the test's own, whose device counts its requests.
type loopDisk struct {
	tb          testing.TB
	device, dir string
}

func (d *loopDisk) run(line ...string) string {
	out, err := exec.Command(line[0], line[1:]...).CombinedOutput()
	if err != nil {
		d.tb.Fatalf("%v: %v\n%s", line, err, out)
	}
	return strings.TrimSpace(string(out))
}

func newLoopDisk(tb testing.TB) *loopDisk {
	// A namespace made elsewhere would copy the mount, and keep its caches alive. The thread ends with the test.
	runtime.LockOSThread()
	if err := syscall.Unshare(syscall.CLONE_NEWNS); err != nil {
		tb.Fatal(err)
	}
	d, image := &loopDisk{tb: tb, dir: tb.TempDir()}, filepath.Join(tb.TempDir(), "image")
	d.run("mount", "--make-rprivate", "/")
	d.run("mkfs.ext4", "-q", "-O", "^has_journal", image, "64G")
	d.device = d.run("losetup", "--find", "--show", image)
	tb.Cleanup(func() { _ = syscall.Unmount(d.dir, 0); d.run("losetup", "--detach", d.device) })
	d.run("mount", "-o", "noatime,noinit_itable,no_prefetch_block_bitmaps", d.device, d.dir)
	return d
}

// forget empties every cache of the file system, those of inodes and names too.
func (d *loopDisk) forget() {
	d.run("umount", d.dir)
	d.run("blockdev", "--flushbufs", d.device)
	d.run("mount", "-o", "ro", d.device, d.dir)
}

// requests returns the reads that the device has done.
func (d *loopDisk) requests() float64 {
	stat := strings.Fields(string(must.Get(os.ReadFile(filepath.Join("/sys/block", filepath.Base(d.device), "stat")))))
	return must.Get(strconv.ParseFloat(stat[0], 64))
}

// store writes the pairs that a challenge falls on in a deal of 500 GB. The
// deal's other files are there but empty, which is all the same to a lookup.
func (d *loopDisk) store(l layout) (s Store, wants []Want) {
	const size = 500_000_000_000 / por.ChunkSize
	s = Store{Dir: filepath.Join(d.dir, fmt.Sprint(l))}
	err := os.MkdirAll(s.shelfDir(shelf), 0o700)
	for offset := uint32(0); offset < size && err == nil; offset += l.perFile() {
		err = os.WriteFile(s.path(shelf, l.segmentOf(por.Label{Offset: offset})), nil, 0o600)
	}
	w, random := s.NewWriter(shelf), rand.New(rand.NewPCG(1, 1))
	defer w.Close()
	w.layout = l
	for range challenged {
		label := por.Label{Offset: random.Uint32N(size)}
		wants = append(wants, Want{Shelf: shelf, Label: label})
		for _, offset := range []uint32{label.Offset &^ 1, label.Offset | 1} {
			must.Get(w.Stage(por.Label{Offset: offset}, por.Tag{1}, contents(offset)))
		}
	}
	if err != nil || w.Commit() != nil {
		d.tb.Fatal("cannot store the chunks:", err)
	}
	slices.SortFunc(wants, func(a, b Want) int { return int(a.Label.Offset) - int(b.Label.Offset) })
	return s, wants
}

// measure returns the requests for each chunk. If listed, the files have been counted first, as by a node that starts.
func (d *loopDisk) measure(s Store, listed bool, read func()) float64 {
	if d.forget(); listed {
		must.Get(s.Usage(shelf))
	}
	before := d.requests()
	read()
	return (d.requests() - before) / challenged
}

// costs returns, for nothing cached and for the inodes cached, the cost of the plain layout chunk by chunk and of the paired one in a batch.
func costs(tb testing.TB) (baseline, batched [2]float64) {
	d := newLoopDisk(tb)
	old, wants := d.store(plain)
	s, _ := d.store(paired)
	batch, buffer := new(Batch), make([]byte, por.ChunkSize)
	for i, listed := range []bool{false, true} {
		baseline[i] = d.measure(old, listed, func() {
			for _, want := range wants {
				if _, _, err := old.Read(shelf, want.Label, buffer); err != nil {
					tb.Fatal(err)
				}
			}
		})
		batched[i] = d.measure(s, listed, func() {
			for _, got := range batch.Read(tb.Context(), s, wants) {
				if got.Err != nil {
					tb.Fatal(got.Err)
				}
			}
		})
	}
	return baseline, batched
}

func TestAColdDiskGetsOneRequestForEachChunk(t *testing.T) {
	baseline, batched := costs(t)
	if batched[1] > 1.1 || batched[1] < 0.9 || baseline[1] < 1.9 || batched[0] > baseline[0]/2 {
		t.Errorf("%+v, against %+v", batched, baseline)
	}
}

func BenchmarkColdAnswer(b *testing.B) {
	for b.Loop() {
		baseline, batched := costs(b)
		for i, name := range []string{"cold", "listed"} {
			b.ReportMetric(baseline[i], name+"-baseline-reads/chunk")
			b.ReportMetric(batched[i], name+"-reads/chunk")
			b.ReportMetric(baseline[i]/batched[i], name+"-ratio")
		}
	}
	b.ReportMetric(0, "ns/op")
}
