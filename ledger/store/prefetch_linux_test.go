package store

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
)

// A coldLedger has unanswered deals, and work of a given depth.
type coldLedger struct {
	chain *sim.Chain
	path  string
	query ledger.Query
}

func newColdLedger(tb testing.TB, slots, deals, samples int, leaves uint64) coldLedger {
	g := sim.NewGenesis()
	g.WorkLeaves, g.ChainLength, g.Openings = leaves, 1, 128
	l := coldLedger{chain: sim.New(g), path: filepath.Join(tb.TempDir(), "ledger.db")}
	var updates []ledger.Update
	for i := range deals {
		updates = append(updates, l.chain.Update(fmt.Sprint(i), 999_999, holdings{"a": sim.Extent("a", 1)}))
	}
	l.chain.Admit(updates...)
	l.chain.Run(slots, "a")
	s, head := must.Get(openPlain(l.path, g)), l.chain.Head()
	defer s.Close()
	for batch := range slices.Chunk(l.chain.Slots, 64) {
		if err := s.Append(archive.Batch{Slots: batch, Head: head}); err != nil {
			tb.Fatal(err)
		}
	}
	l.query.Size = head.Size
	for _, slot := range slices.Sorted(slices.Values(rand.New(rand.NewPCG(1, 1)).Perm(slots)[:samples])) {
		l.query.Wants = append(l.query.Wants, ledger.Want{Slot: uint64(slot + 1), Work: 1, Deals: []ledger.DealID{l.chain.Deal("0", "a").ID}})
	}
	return l
}

// cold returns the page faults that went to the disk, and the time taken, with the file out of the cache.
func (l coldLedger) cold(tb testing.TB, prefetch bool) (float64, time.Duration) {
	s := must.Get(openPlain(l.path, l.chain.Genesis))
	defer s.Close()
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, s.db.Info().Data, uintptr(must.Get(s.file.Stat()).Size()), unix.MADV_DONTNEED)
	err := unix.Fadvise(int(s.file.Fd()), 0, 0, unix.FADV_DONTNEED)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, after unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_THREAD, &before)
	began := time.Now()
	if err == nil && prefetch {
		_, err = s.Open(tb.Context(), l.query)
	} else if err == nil {
		err = s.read(func(t *txn) { t.openAll(ledger.Charter{Genesis: s.genesis}, l.query) })
	}
	if _ = unix.Getrusage(unix.RUSAGE_THREAD, &after); err != nil {
		tb.Fatal(err)
	}
	return float64(after.Majflt - before.Majflt), time.Since(began)
}

func TestAColdOpenDoesNotFaultPageByPage(t *testing.T) {
	l := newColdLedger(t, 200, 1, 30, 256)
	plain, _ := l.cold(t, false)
	if plain == 0 {
		t.Skip("this file system keeps its files in memory")
	}
	if faults, _ := l.cold(t, true); faults > plain/4 {
		t.Errorf("%v faults, and %v without prefetching", faults, plain)
	}
}

// An audit's 150 samples from a file that is not in the cache, against the same by page faults alone.
func BenchmarkColdOpen(b *testing.B) {
	l := newColdLedger(b, 3000, 100, 150, 1<<14)
	for b.Loop() {
		plain, plainTook := l.cold(b, false)
		faults, took := l.cold(b, true)
		b.ReportMetric(plain, "baseline-faults")
		b.ReportMetric(faults, "faults")
		b.ReportMetric(plainTook.Seconds()/took.Seconds(), "times-as-fast")
	}
	b.ReportMetric(0, "ns/op")
}
