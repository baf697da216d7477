//go:build unix

package acceptance

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
	"github.com/storna/storna/proofs/por"
)

const shard = por.ChunkSize - 16

func write(t testing.TB, path string, data []byte) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.WriteFile(path, data, 0o644))
}

func wantRestored(t *testing.T, owner *client.Client, original string) {
	t.Helper()
	out := filepath.Join(t.TempDir(), "out")
	defer durable.RemoveAll(out)
	must.Get(owner.Get(t.Context(), "v", out, client.GetOptions{}))
	check(t, treediff.Compare(original, out))
}

func TestEverySizeComesBack(t *testing.T) {
	t.Parallel()
	owner := withStorage(t, 3).owner()
	const sealed = 29 // what a blob takes beyond its bytes
	for _, size := range []int{0, 64, 65, 8160 - sealed, 8161 - sealed, shard + 1, 2*shard - sealed, 2*shard + 1 - sealed} {
		put(t, owner, "v", noise(uint64(size), size), lastOnly)
		wantBack(t, owner, "v", noise(uint64(size), size))
	}
}

func TestAFolderComesBackExactly(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, dir := withStorage(t, 2), t.TempDir()
		t.Cleanup(func() { durable.RemoveAll(dir) })
		for i, name := range []string{"plain", "-rf", "a\nb", "\xff\xfe", "\x1b[2J", `back\slash`, " ", "e\u0301", "\u00e9", strings.Repeat("n", 255), "d/e/e/p"} {
			write(t, filepath.Join(dir, name), noise(uint64(i), i*50_000))
		}
		write(t, filepath.Join(dir, "locked/inside"), []byte("x"))
		check(t, errors.Join(
			os.Mkdir(filepath.Join(dir, "empty"), 0o750),
			os.Symlink("nowhere", filepath.Join(dir, "dangling")),
			os.Symlink("..", filepath.Join(dir, "d/loop")),
			syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o600),
			os.Chmod(filepath.Join(dir, "-rf"), 0o755|fs.ModeSetuid),
			os.Chmod(filepath.Join(dir, "locked"), 0o500),
			os.Chtimes(filepath.Join(dir, "plain"), time.Time{}, time.Unix(-86400, 123456789)),
		))
		var mu sync.Mutex
		var notes []string
		owner := c.Client(client.Config{Secret: new(client.NewSecret()), Notify: func(note string) {
			mu.Lock()
			defer mu.Unlock()
			notes = append(notes, note)
		}})
		first := must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{}))
		wantRestored(t, owner, dir)
		if !slices.ContainsFunc(notes, func(note string) bool { return strings.Contains(note, "skipped") && strings.Contains(note, "pipe") }) {
			t.Errorf("no warning about the pipe in %q", notes)
		}
		if again := must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{})); again.Uploaded > 0 || again.Changed || again.Version != first.Version {
			t.Errorf("putting it unchanged: %+v", again)
		}

		snapshot, out := must.Get(owner.Open(t.Context(), "v")), filepath.Join(t.TempDir(), "part")
		_, before := owner.Traffic()
		must.Get(snapshot.Restore(t.Context(), out, client.GetOptions{Path: "a\nb"}))
		check(t, treediff.Compare(filepath.Join(dir, "a\nb"), out))
		if _, after := owner.Traffic(); after-before > 6*por.ChunkSize {
			t.Errorf("100 kB of a %d-byte volume took %d bytes", first.Bytes, after-before)
		}
		if _, err := snapshot.Restore(t.Context(), out, client.GetOptions{Path: "d"}); !errors.Is(err, client.ErrInput) {
			t.Errorf("overwriting without force: %v", err)
		}
		must.Get(snapshot.Restore(t.Context(), out, client.GetOptions{Path: "d", Delete: true}))
		check(t, treediff.Compare(filepath.Join(dir, "d"), out))

		share := must.Get(client.ParseShare(must.Get(owner.Share(t.Context(), "v")).Encode()))
		must.Get(must.Get(c.Client(client.Config{}).OpenShare(t.Context(), share)).Restore(t.Context(), out+"2", client.GetOptions{Path: "-rf"}))
		if mode := must.Get(os.Stat(out + "2")).Mode(); mode != 0o755 {
			t.Errorf("a stranger's setuid file came back as %v", mode)
		}
	})
}

func TestSmallEditsUploadLittle(t *testing.T) {
	t.Parallel()
	owner, dir := withStorage(t, 1).owner(), t.TempDir()
	for i := range 2000 {
		write(t, filepath.Join(dir, fmt.Sprintf("%02d/%d", i%50, i)), noise(uint64(i), 500+i))
	}
	large := noise(1, 16<<20)
	write(t, filepath.Join(dir, "25/large"), large)
	must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{}))
	for name, edit := range map[string]func(){
		"an insertion": func() { write(t, filepath.Join(dir, "25/large"), slices.Insert(large, 8<<20, noise(2, 100)...)) },
		"a small file": func() { write(t, filepath.Join(dir, "07/1007"), []byte("changed")) },
	} {
		edit()
		if result := must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{})); result.Uploaded == 0 || result.Uploaded > 4<<20 {
			t.Errorf("%s uploaded %d bytes at %d+%d", name, result.Uploaded, result.Data, result.Parity)
		}
	}
	wantRestored(t, owner, dir)
}

func TestAFileThatChangesWhileReadIsNamed(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, path := withStorage(t, 1), filepath.Join(t.TempDir(), "busy.log")
		write(t, path, noise(1, 24<<20))
		var once sync.Once
		owner := c.Client(client.Config{Secret: new(client.NewSecret()), Progress: func(uint64, uint64) {
			once.Do(func() { check(t, os.Truncate(path, 23<<20)) })
		}})
		if _, err := owner.Put(t.Context(), "v", path, client.PutOptions{}); err == nil || !strings.Contains(err.Error(), "busy.log changed") {
			t.Fatal(err)
		}
		if _, err := fetch(t, owner, "v"); !errors.Is(err, client.ErrUnknownVolume) {
			t.Fatal("a torn file was stored:", err)
		}
	})
}

func TestAPutThatKeepsGoingLeavesATornFileOut(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, dir := withStorage(t, 1), t.TempDir()
		busy := filepath.Join(dir, "busy")
		write(t, filepath.Join(dir, "a"), noise(1, 300_000))
		write(t, busy, noise(3, 24<<20))
		write(t, filepath.Join(dir, "z"), noise(2, 1000))
		var once sync.Once
		owner := c.Client(client.Config{Secret: new(client.NewSecret()), Progress: func(done, _ uint64) {
			if done > 2<<20 {
				once.Do(func() { check(t, os.Truncate(busy, 23<<20)) })
			}
		}})
		result, err := owner.Put(t.Context(), "v", dir, client.PutOptions{KeepGoing: true})
		if left, _ := errors.AsType[*client.PathsError](err); !errors.Is(err, client.ErrIncomplete) || len(left.Paths) != 1 || left.Paths[0].Path != busy || result.Bytes != 301_000 {
			t.Fatal(result, err)
		}
		before := must.Get(os.Stat(dir)).ModTime()
		check(t, errors.Join(os.Remove(busy), os.Chtimes(dir, time.Time{}, before)))
		wantRestored(t, owner, dir)
	})
}

// replay verifies the whole ledger, and that no label ever comes back after it has gone or serves two deals.
func (c *cluster) replay(visit func(*ledger.State)) {
	l := must.Get(node.OpenRemoteLedger(c.t.Context(), c.Network))
	defer l.Close()
	state := ledger.NewState(l.Genesis)
	var used ledger.Labels
	check(c.t, l.Replay(c.t.Context(), func(slot *ledger.Slot) error {
		next := must.Get(state.Next(&slot.Outline))
		for _, deal := range next.Deals() {
			added := deal.Labels
			if before := state.Deal(deal.ID); before != nil {
				added = added.Minus(before.Labels)
			}
			if slices.ContainsFunc(added, used.Overlaps) {
				return fmt.Errorf("slot %d uses a label again", state.Size())
			}
			used = used.Union(added)
		}
		state = next
		visit(state)
		return nil
	}))
}

func (c *cluster) liveLabels(id ledger.DealID) (labels ledger.Labels) {
	c.replay(func(state *ledger.State) {
		if deal := state.Deal(id); deal != nil {
			labels = deal.Labels
		}
	})
	return labels
}
