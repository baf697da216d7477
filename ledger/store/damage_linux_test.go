package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger/archive"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func idle() *sim.Chain {
	c := sim.New(sim.NewGenesis())
	c.Run(40)
	return c
}

func wantNoDamage(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) || errors.Is(err, ErrDamaged) {
		t.Errorf("%s: %v", what, err)
	}
}

func TestALackOfMemoryIsNoDamage(t *testing.T) {
	c := idle()
	s, path := filled(t, c)
	s.Close()
	var pages uint64
	var limit syscall.Rlimit
	must.Get(fmt.Sscan(string(must.Get(os.ReadFile("/proc/self/statm"))), &pages))
	if err := errors.Join(os.Truncate(path, 64<<30), syscall.Getrlimit(syscall.RLIMIT_AS, &limit)); err != nil {
		t.Fatal(err)
	}
	// That leaves the runtime plenty, and is too little to map the file.
	if err := syscall.Setrlimit(syscall.RLIMIT_AS, &syscall.Rlimit{Cur: pages*uint64(os.Getpagesize()) + 16<<30, Max: limit.Max}); err != nil {
		t.Skip(err)
	}
	_, err := openPlain(path, c.Genesis)
	if err := syscall.Setrlimit(syscall.RLIMIT_AS, &limit); err != nil {
		t.Fatal(err)
	}
	wantNoDamage(t, "open", err, syscall.ENOMEM)
	if _, err := reopen(t, path, c).Check(t.Context()); err != nil {
		t.Error(err)
	}
}

// Protecting the mapping gives the fault that a failed read of the disk would.
func TestAPageThatCannotBeReadIsNoDamage(t *testing.T) {
	c := idle()
	s, _ := filled(t, c)
	info, size := s.db.Info(), must.Get(s.file.Stat()).Size()
	protect := func(how uintptr) {
		metas := uintptr(2 * info.PageSize)
		if _, _, errno := unix.Syscall(unix.SYS_MPROTECT, info.Data+metas, uintptr(size)-metas, how); errno != 0 {
			t.Fatal(errno)
		}
	}
	protect(unix.PROT_NONE)
	_, err := s.Check(t.Context())
	wantNoDamage(t, "check", err, errUnreadable)
	_, err = s.Run(archive.RunRequest{Size: c.State.Size()})
	wantNoDamage(t, "run", err, errUnreadable)
	protect(unix.PROT_READ)
	if _, err := s.Check(t.Context()); err != nil {
		t.Error(err)
	}
	if err := s.file.Truncate(int64(2 * info.PageSize)); err != nil {
		t.Fatal(err)
	}
	if _, err := s.Check(t.Context()); !errors.Is(err, ErrDamaged) {
		t.Errorf("a page past the end: %v", err)
	}
}

func TestOnlyWrongBytesAreDamage(t *testing.T) {
	c := idle()
	s, path := filled(t, c)
	_, err := s.HeadFor(c.State.Size()+1, nil)
	wantNoDamage(t, "a head that is yet to come", err, archive.ErrNotKept)
	s.Close()
	if _, err := s.Check(t.Context()); err == nil || errors.Is(err, ErrDamaged) {
		t.Errorf("a check while the node stops: %v", err)
	}
	for _, errno := range []error{syscall.ENOLCK, syscall.ENODEV, fmt.Errorf("madvise: %s", syscall.EAGAIN.Error())} {
		if suspect(path, errno) > 0 {
			t.Errorf("%v is suspect", errno)
		}
	}
	// Both first pages lose all but their magic number.
	raw := must.Get(os.ReadFile(path))
	clear(raw[20 : 2*os.Getpagesize()])
	if _, err := openPlain(must.Get(path, os.WriteFile(path, raw, 0o600)), c.Genesis); !errors.Is(err, ErrDamaged) {
		t.Errorf("a torn start: %v", err)
	}
	link := filepath.Join(t.TempDir(), "ledger.db")
	if err := os.Symlink(filepath.Join(t.TempDir(), "unmounted"), link); err != nil {
		t.Fatal(err)
	}
	_, err = openPlain(link, c.Genesis)
	wantNoDamage(t, "a link to a missing disk", err, os.ErrNotExist)
	whole, page := must.Get(os.ReadFile(path)), os.Getpagesize()
	for _, size := range []int{0, 100, page + 100, 2 * page, 5 * page} {
		cut := filepath.Join(t.TempDir(), "ledger.db")
		if err := os.WriteFile(cut, whole[:size], 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := openPlain(cut, c.Genesis); !errors.Is(err, ErrDamaged) {
			t.Errorf("cut to %d bytes: %v", size, err)
		}
	}
}
