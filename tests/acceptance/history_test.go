//go:build unix

package acceptance

import (
	"bytes"
	"errors"
	"go/build"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/fstest"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
)

func snapshotOf(t *testing.T, h *client.History, id string) *client.Snapshot {
	t.Helper()
	s, err := h.Snapshot(client.Selector{ID: id})
	check(t, err)
	return s
}

func wantFile(t *testing.T, s *client.Snapshot, path string, want []byte) {
	t.Helper()
	var got bytes.Buffer
	if _, err := s.Copy(t.Context(), &got, path); err != nil || !bytes.Equal(got.Bytes(), want) {
		t.Fatalf("%q of snapshot %s came back as %d other bytes, not %d (%v)", path, s.Info().ID, got.Len(), len(want), err)
	}
}

func TestEverySnapshotSurvivesRewritesAndIsShared(t *testing.T) {
	t.Parallel()
	c := withStorage(t, 3)
	owner, versions := c.owner(), [][]byte{noise(1, 5000), noise(2, 6000), noise(3, 7000)}
	first := put(t, owner, "v", versions[0])
	share := must.Get(owner.Share(t.Context(), "v"))
	if dry := put(t, owner, "v", versions[1], client.PutOptions{DryRun: true}); !dry.Changed || dry.Uploaded < 9000 || dry.Version != first.Version || dry.Snapshot != "" {
		t.Errorf("a dry run: %+v", dry)
	}
	wantBack(t, owner, "v", versions[0])
	ids := []string{
		first.Snapshot,
		put(t, owner, "v", versions[1], client.PutOptions{Layout: onePlusOne}).Snapshot,
		put(t, owner, "v", versions[2], client.PutOptions{Scheme: client.Delegated}).Snapshot,
	}
	old := c.chunkFiles(c.nameOf(first.Deals[0].Provider))
	if again := put(t, owner, "v", versions[2], client.PutOptions{Rewrite: true}); again.Changed || again.Snapshots != 3 || again.Snapshot != ids[2] {
		t.Errorf("%+v", again)
	}
	await(t, "what was rewritten is freed", func() bool { return !slices.ContainsFunc(old, exists) })
	h := must.Get(c.Client(client.Config{}).SharedHistory(t.Context(), share))
	for i, id := range ids {
		wantFile(t, snapshotOf(t, h, id), "", versions[i])
		wantFile(t, must.Get(h.Snapshot(client.Selector{At: h.Snapshots()[i].Time})), "", versions[i])
	}
}

func TestAReaderFollowsABlobThatWasPruned(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, dir := withStorage(t, 2), t.TempDir()
		owner := c.owner()
		write(t, filepath.Join(dir, "goes"), noise(1, 50_000))
		write(t, filepath.Join(dir, "stays"), noise(2, 5000))
		first := must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{}))
		old := slices.Concat(c.chunkFiles("storage-0"), c.chunkFiles("storage-1"))
		check(t, os.Remove(filepath.Join(dir, "goes")))
		must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{}))
		h := must.Get(owner.History(t.Context(), "v"))
		before := must.Get(owner.List(t.Context()))[0]
		if forgot := must.Get(owner.Forget(t.Context(), "v", client.ForgetOptions{IDs: []string{first.Snapshot}})); forgot.Freed < 45_000 || len(forgot.Kept) != 1 {
			t.Errorf("%+v", forgot)
		}
		if after := must.Get(owner.List(t.Context()))[0]; after.EndSlot != before.EndSlot || after.Snapshots != 1 {
			t.Errorf("%+v became %+v", before, after)
		}
		await(t, "the first put's stripes are freed", func() bool { return !slices.ContainsFunc(old, exists) })
		wantFile(t, snapshotOf(t, h, "latest"), "stays", noise(2, 5000))
		if _, err := snapshotOf(t, h, first.Snapshot).Copy(t.Context(), io.Discard, "goes"); errors.Is(err, client.ErrLost) || !errors.Is(err, client.ErrUnrecoverable) {
			t.Errorf("a snapshot that was forgotten: %v", err)
		}
	})
}

func TestAVolumeIsEditedAndReadAsAFileSystem(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		owner, large := withStorage(t, 1).owner(), noise(1, 3000)
		edit := func(change func(*client.Editor) error) (*client.PutResult, error) {
			return owner.Edit(t.Context(), "v", client.PutOptions{}, change)
		}
		file := func(path string) client.File {
			return client.File{Path: path, Mode: 0o640, Modified: time.Unix(1e9, 5)}
		}
		first := must.Get(edit(func(e *client.Editor) error {
			return errors.Join(e.Write(file("a/b/large"), bytes.NewReader(large)), e.Write(file("a/small"), strings.NewReader("x")), e.Write(file("gone/x"), strings.NewReader("x")),
				e.Write(client.File{Path: "empty", Mode: fs.ModeDir | 0o700}, nil), e.Write(client.File{Path: "link", Mode: fs.ModeSymlink | 0o777, Target: "a/small"}, nil))
		}))
		for _, path := range []string{"", ".", "/a", "a/../b", "a//b", "a\x00"} {
			if _, err := edit(func(e *client.Editor) error {
				return errors.Join(e.Remove("a"), e.Write(file(path), strings.NewReader("x")))
			}); !errors.Is(err, client.ErrInput) {
				t.Errorf("%q: %v", path, err)
			}
		}
		second := must.Get(edit(func(e *client.Editor) error {
			return errors.Join(e.Remove("gone"), e.Write(file("a/small"), strings.NewReader("y")))
		}))
		if *second.Changes != (client.Changes{Changed: 1, Removed: 1}) || second.Snapshots != 2 {
			t.Errorf("%+v, %+v", second, second.Changes)
		}
		h := must.Get(owner.History(t.Context(), "v"))
		s := snapshotOf(t, h, "")
		check(t, fstest.TestFS(s, "a/b/large", "a/small", "empty", "link"))
		opened := must.Get(s.Open("a/b/large"))
		must.Get(opened.(io.Seeker).Seek(-100, io.SeekEnd))
		if !bytes.Equal(must.Get(io.ReadAll(opened)), large[2900:]) || string(must.Get(fs.ReadFile(s, "link"))) != "y" {
			t.Error("a seek or a link gave other bytes")
		}
		var changed []string
		for change, err := range h.Diff(t.Context(), snapshotOf(t, h, first.Snapshot), s) {
			check(t, err)
			changed = append(changed, change.Path)
		}
		if want := []string{"a/small", "gone", "gone/x"}; !slices.Equal(changed, want) {
			t.Errorf("%q", changed)
		}
	})
}

// Fresh files are always read, so this takes its source from Go's own.
func TestASourceAtRestIsNotReadButItsDamageIsMended(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, dir := withStorage(t, 3), filepath.Join(build.Default.GOROOT, "src", "container")
		var read atomic.Uint64
		owner := c.Client(client.Config{Secret: new(client.NewSecret()), Progress: func(done, _ uint64) { read.Store(done) }})
		await(t, "the source counts as at rest", func() bool {
			read.Store(0)
			must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{}))
			return read.Load() == 0
		})
		c.wipe("storage-0", "storage-1")
		if mended := must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{})); mended.Changed || mended.Survives != 1 || mended.Snapshots != 1 {
			t.Errorf("%+v", mended)
		}
		c.Stop("storage-2")
		wantRestored(t, owner, dir)
	})
}

func TestAPutGoesOnWithoutANodeAndCatchesItUp(t *testing.T) {
	t.Parallel()
	c, secret := withStorage(t, 4), new(client.NewSecret())
	owner := c.Client(client.Config{Secret: secret, Patience: quick})
	put(t, owner, "v", noise(1, 5000))
	for round, catchUp := range []func(){
		func() { put(t, owner, "v", noise(2, 5000)) },
		func() { must.Get(owner.Repair(t.Context(), "v", client.RepairOptions{})) },
		func() { check(t, owner.Tend(t.Context(), client.WatchOptions{})) },
	} {
		data, absent := noise(uint64(2+round), 5000), c.id("storage-0")
		c.Stop("storage-0")
		if result := put(t, owner, "v", data); result.Survives != 1 || !slices.Equal(result.Behind, []ledger.Identity{absent}) {
			t.Fatalf("%+v", result)
		}
		c.Start("storage-0")
		if round == 0 {
			if _, err := owner.Extend(t.Context(), "v", time.Hour); err == nil || !strings.Contains(err.Error(), "missed a put") {
				t.Errorf("extending: %v", err)
			}
			// It proves its old chunks, which must not count.
			if report, info := awaitProving(t, owner, "v"), must.Get(owner.List(t.Context()))[0]; report.Margin > 1 || info.Survives > 1 {
				t.Errorf("%+v, %+v", report, info)
			}
		}
		catchUp()
		if info := must.Get(owner.List(t.Context()))[0]; len(info.Behind) > 0 {
			t.Fatalf("round %d: %+v", round, info)
		}
	}
	if report := awaitProving(t, owner, "v"); report.Margin != 2 {
		t.Errorf("%+v", report)
	}
	c.Stop("storage-1", "storage-2")
	if _, err := owner.PutReader(t.Context(), "v", strings.NewReader("x"), client.PutOptions{}); err == nil || !strings.Contains(err.Error(), "one spare share") {
		t.Errorf("with no share to spare: %v", err)
	}
	h := must.Get(owner.History(t.Context(), "v"))
	for i, info := range h.Snapshots() {
		wantFile(t, snapshotOf(t, h, info.ID), "", noise(uint64(1+i), 5000))
	}
}

func TestAnUploadGoesOnWhenANodeStopsInIt(t *testing.T) {
	t.Parallel()
	c, data := withStorage(t, 3), noise(1, 3<<20)
	owner := c.midway(new(client.NewSecret()), 1<<20, client.Config{Patience: quick}, func() { c.Stop("storage-0") })
	if result := put(t, owner, "v", data, client.PutOptions{Layout: client.Layout{Data: 1, Parity: 2}}); result.Survives != 1 || len(result.Deals) != 2 {
		t.Errorf("%+v", result)
	}
	if report := awaitProving(t, owner, "v"); report.Margin != 1 {
		t.Errorf("%+v", report)
	}
	c.Stop("storage-1")
	wantBack(t, owner, "v", data)
}

func TestAHistoryOutOfReachIsNotGivenUpUnasked(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 2)
		owner, alone := c.Client(client.Config{Secret: new(client.NewSecret()), Patience: quick}), client.PutOptions{Layout: client.Layout{Data: 1}}
		holder := c.nameOf(put(t, owner, "v", noise(1, 5000), alone).Deals[0].Provider)
		c.Stop(holder)
		c.AwaitSlots(2)
		if _, err := owner.PutReader(t.Context(), "v", bytes.NewReader(noise(2, 5000)), client.PutOptions{}); err == nil || !strings.Contains(err.Error(), "--rewrite --force") {
			t.Fatal(err)
		}
		if anew := put(t, owner, "v", noise(2, 5000), client.PutOptions{Rewrite: true, Force: true}); anew.Snapshots != 2 || anew.DamagedSnapshots != 1 {
			t.Errorf("%+v", anew)
		}
		wantBack(t, owner, "v", noise(2, 5000))
	})
}

func TestAShareIsRefusedWhileTheKeyLingers(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, secret := withStorage(t, 1), client.NewSecret()
		owner := c.Client(client.Config{Secret: &secret})
		for _, change := range []func(*client.Editor) error{
			func(e *client.Editor) error {
				return errors.Join(e.Write(client.File{Path: "k"}, bytes.NewReader(secret.Encode())), e.Write(client.File{Path: "stays"}, bytes.NewReader(noise(1, 5000))))
			},
			func(e *client.Editor) error { return e.Remove("k") },
		} {
			must.Get(owner.Edit(t.Context(), "v", lastOnly, change))
			if _, err := owner.Share(t.Context(), "v"); !errors.Is(err, client.ErrInput) {
				t.Fatal(err)
			}
		}
		// A put would replace those edits, so it must be forced.
		put(t, owner, "v", noise(1, 5000), client.PutOptions{Rewrite: true, Force: true})
		must.Get(owner.Share(t.Context(), "v"))
	})
}

// The disk is there for the survey, gone when it is read, and back for the next put.
func TestASourceThatComesBackIsNotTakenForAtRest(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, link := withStorage(t, 1), filepath.Join(t.TempDir(), "disk")
		disk := filepath.Join(build.Default.GOROOT, "src", "container", "ring")
		mount := func(dir string) { _ = os.Remove(link); check(t, os.Symlink(dir, link)) }
		var unmount sync.Once
		owner := c.Client(client.Config{Secret: new(client.NewSecret()), Notify: func(note string) {
			if strings.Contains(note, "has lost") {
				unmount.Do(func() { mount(t.TempDir()) })
			}
		}})
		put(t, owner, "v", noise(1, 100))
		c.wipe("storage-0")
		mount(disk)
		empty, err := owner.Put(t.Context(), "v", link, client.PutOptions{})
		if !errors.Is(err, client.ErrLost) || empty.Bytes > 0 {
			t.Fatalf("%+v, %v", empty, err)
		}
		mount(disk)
		must.Get(owner.Put(t.Context(), "v", link, client.PutOptions{}))
		wantRestored(t, owner, disk)
	})
}
