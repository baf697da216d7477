package acceptance

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/testnet"
)

// contentsFile returns the fullest of a node's chunk files.
func (c *cluster) contentsFile(name string) string {
	filled := func(path string) int {
		data, _ := os.ReadFile(path) // the node may have freed it since
		return len(data) - bytes.Count(data, []byte{0})
	}
	return slices.MaxFunc(c.chunkFiles(name), func(a, b string) int { return filled(a) - filled(b) })
}

// spoil damages one chunk of that file on each of these nodes.
func (c *cluster) spoil(chunk int64, names ...string) {
	for _, name := range names {
		file := must.Get(os.OpenFile(c.contentsFile(name), os.O_WRONLY, 0))
		must.Get(file.WriteAt(noise(7, 1000), 32<<10+chunk*por.ChunkSize+(chunk+1)/2*4096))
		check(c.t, file.Close())
	}
}

func (c *cluster) wipe(names ...string) {
	for _, name := range names {
		for _, path := range c.chunkFiles(name) {
			check(c.t, os.RemoveAll(path))
		}
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// lastOnly keeps no history.
var lastOnly = client.PutOptions{Keep: &client.Policy{Last: 1}}

func awaitState(t *testing.T, owner *client.Client, state client.State) (info client.VolumeInfo) {
	t.Helper()
	await(t, "the volume is "+string(state), func() bool {
		info = must.Get(owner.List(t.Context()))[0]
		return info.State == state
	})
	return info
}

// wantGone holds all that speaks of a volume to the fact that it cannot be restored.
func (c *cluster) wantGone(owner *client.Client) {
	t := c.t
	t.Helper()
	if info := awaitState(t, owner, client.Unproven); info.Answers != "missed" || info.Survives != 0 {
		t.Errorf("ls: %+v", info)
	}
	if _, err := owner.Get(t.Context(), "v", filepath.Join(t.TempDir(), "out"), client.GetOptions{}); !errors.Is(err, client.ErrLost) {
		t.Errorf("get: %v", err)
	}
	if report := must.Get(owner.Audit(t.Context(), "v", lenient())); report.Verdict != audit.Fail || report.Margin >= 0 || *report.Needed != 2 || report.Cautious {
		t.Errorf("audit: %+v", report)
	}
	if err := owner.Tend(t.Context(), client.WatchOptions{}); !errors.Is(err, client.ErrLost) {
		t.Errorf("watch: %v", err)
	}
}

func TestAfterALossEverythingAgreesAndAPutMendsIt(t *testing.T) {
	for name, options := range map[string]client.PutOptions{"public": {}, "delegated": {Scheme: client.Delegated}, "segmented": {Index: client.Segmented}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, data := withStorage(t, 3), noise(1, 2000)
			owner := c.owner()
			put(t, owner, "v", data, options)
			c.wipe("storage-0", "storage-1")
			c.AwaitSlots(2)
			c.wantGone(owner)
			if result := put(t, owner, "v", data); result.State != client.Stored || result.Survives != 1 || result.DamagedSnapshots != 0 {
				t.Errorf("%+v", result)
			}
			awaitProving(t, owner, "v")
			c.Stop("storage-2")
			wantBack(t, owner, "v", data)
		})
	}
}

func TestOneLostStripeCostsOnlyItsFiles(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, dir, out := withStorage(t, 3), t.TempDir(), filepath.Join(t.TempDir(), "out")
		for i := range 10 {
			write(t, filepath.Join(dir, fmt.Sprint(i)), noise(uint64(i), 100_000))
		}
		secret := client.NewSecret()
		owner, reader := c.Client(client.Config{Secret: &secret}), c.Client(client.Config{Secret: &secret})
		must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{}))
		c.spoil(1, "storage-0", "storage-1")

		_, err := reader.Get(t.Context(), "v", out, client.GetOptions{})
		lost, named := errors.AsType[*client.PathsError](err)
		if !named || !errors.Is(err, client.ErrLost) || !strings.Contains(err.Error(), "--keep-going") || len(lost.Paths) > 4 {
			t.Fatal(err)
		}
		result, err := reader.Get(t.Context(), "v", out, client.GetOptions{KeepGoing: true})
		if left, _ := errors.AsType[*client.PathsError](err); !errors.Is(err, client.ErrIncomplete) || !slices.Equal(left.Paths, lost.Paths) || int(result.Files) != 10-len(lost.Paths) {
			t.Fatal(result, err)
		}
		for _, entry := range must.Get(os.ReadDir(dir)) {
			differs := treediff.Compare(filepath.Join(dir, entry.Name()), filepath.Join(out, entry.Name())) != nil
			if differs != slices.Contains(lost.Paths, client.FailedPath{Path: entry.Name(), Reason: "lost"}) {
				t.Errorf("%s differs: %t, and %v are lost", entry.Name(), differs, lost.Paths)
			}
		}
		if _, err := reader.Put(t.Context(), "v", out, client.PutOptions{}); !errors.Is(err, client.ErrConflict) {
			t.Errorf("an incomplete restore earned the right to overwrite: %v", err)
		}
		if _, err := owner.Repair(t.Context(), "v", client.RepairOptions{}); !errors.Is(err, client.ErrLost) {
			t.Errorf("repair: %v", err)
		}
		if named, err := damagedPaths(t, must.Get(reader.History(t.Context(), "v")), 0); !errors.Is(err, client.ErrLost) || len(named) != len(lost.Paths) {
			t.Errorf("check names %v: %v", named, err)
		}

		write(t, filepath.Join(dir, "added"), []byte("new"))
		if mended := must.Get(owner.Put(t.Context(), "v", dir, client.PutOptions{})); mended.Survives != 1 || *mended.Changes != (client.Changes{Added: 1}) || mended.Uploaded > 12*por.ChunkSize || mended.DamagedSnapshots > 0 {
			t.Errorf("%+v", mended)
		}
		c.Stop("storage-2")
		wantRestored(t, owner, dir)
	})
}

func TestWhatMayComeBackIsNotCalledLost(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 3)
		owner := c.owner()
		put(t, owner, "v", noise(1, 2000))
		replaced, old := must.Get(owner.Open(t.Context(), "v")), slices.Concat(c.chunkFiles("storage-0"), c.chunkFiles("storage-1"), c.chunkFiles("storage-2"))
		put(t, owner, "v", noise(2, 2000), lastOnly)
		await(t, "the old version is freed", func() bool {
			return !slices.ContainsFunc(old, exists)
		})
		if _, err := replaced.Copy(t.Context(), &strings.Builder{}, ""); errors.Is(err, client.ErrLost) || !strings.Contains(fmt.Sprint(err), "changed while it was read") {
			t.Errorf("a version that was replaced: %v", err)
		}
		c.wipe("storage-0")
		disk := filepath.Join(c.Net.Home("storage-1"), node.ChunksDir)
		check(t, os.Rename(disk, disk+".unmounted"))
		_, unmounted := fetch(t, owner, "v")
		check(t, os.Rename(disk+".unmounted", disk))
		c.Stop("storage-1")
		_, down := fetch(t, owner, "v")
		for _, err := range []error{unmounted, down} {
			if errors.Is(err, client.ErrLost) || !errors.Is(err, client.ErrUnrecoverable) {
				t.Error(err)
			}
		}
	})
}

func TestARenewalOfWhatIsLeftIsNoSuccess(t *testing.T) {
	t.Parallel()
	c := withStorage(t, 5)
	owner, options := c.owner(), twoPlusOne
	options.Term = 24 * quick
	first := put(t, owner, "v", noise(1, 100), options)
	c.Stop(c.nameOf(first.Deals[0].Provider), c.nameOf(first.Deals[1].Provider))
	if _, err := owner.Extend(t.Context(), "v", time.Hour); err == nil || !strings.Contains(err.Error(), "only 1 of 3") {
		t.Fatal(err)
	}
	awaitState(t, owner, client.Lost)
	if info, err := owner.Extend(t.Context(), "v", time.Hour); !errors.Is(err, client.ErrLost) || len(info.Failing) < 2 {
		t.Errorf("%+v, %v", info, err)
	}
	c.AwaitSlots(1)
	// The two may yet come back with their chunks.
	_, getting := fetch(t, owner, "v")
	_, putting := owner.PutReader(t.Context(), "v", bytes.NewReader(nil), client.PutOptions{})
	for _, err := range []error{getting, putting, owner.Tend(t.Context(), client.WatchOptions{})} {
		if !errors.Is(err, client.ErrUnrecoverable) || errors.Is(err, client.ErrLost) {
			t.Error(err)
		}
	}
	if report := must.Get(owner.Audit(t.Context(), "v", lenient())); report.Verdict != audit.Fail || report.Margin >= 0 || slices.ContainsFunc(report.Deals, func(d audit.DealReport) bool { return !d.Current }) {
		t.Errorf("a lapsed deal counts as replaced: %+v", report)
	}
	// If they do not, no repair can help, so a put must find other nodes.
	if anew := put(t, owner, "v", noise(1, 100), client.PutOptions{Rewrite: true, Force: true}); anew.Data != 2 || anew.Parity != 1 || len(anew.Deals) != 3 {
		t.Errorf("%+v", anew)
	}
	wantBack(t, owner, "v", noise(1, 100))
}

func TestARevokedKeyDoesNotComeBack(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, secret := withStorage(t, 1), client.NewSecret()
		a, b := c.Client(client.Config{Secret: &secret}), c.Client(client.Config{Secret: &secret})
		put(t, a, "v", []byte("first"), client.PutOptions{NoWait: true})
		share := must.Get(a.Share(t.Context(), "v"))
		must.Get(b.Remove(t.Context(), "v"))
		put(t, b, "v", []byte("second"))
		must.Get(b.Remove(t.Context(), "v"))
		put(t, a, "v", []byte("secret"))
		if _, err := c.Client(client.Config{}).OpenShare(t.Context(), share); !errors.Is(err, client.ErrInput) {
			t.Fatalf("the revoked share: %v", err)
		}
	})
}

func TestAnInterruptedWaitSaysThatTheUpdateTakesEffect(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, secret := up(t, testnet.Plan{Time: 1, Storage: 1, Period: 4 * quick}), client.NewSecret()
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		owner := c.Client(client.Config{Secret: &secret, Notify: func(string) { interrupt() }})
		if _, err := owner.PutReader(ctx, "v", strings.NewReader("x"), client.PutOptions{}); !errors.Is(err, client.ErrPending) || !strings.Contains(err.Error(), "will take effect") {
			t.Fatal(err)
		}
		c.AwaitSlots(2)
		wantBack(t, c.Client(client.Config{Secret: &secret}), "v", []byte("x"))
	})
}

func TestAnEarlierUpdateIsNotTakenForThisOne(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := planned(t, testnet.Plan{Time: 1, Storage: 1, Period: time.Hour})
		c.Start("time-0")
		c.Start("storage-0")
		time.Sleep(time.Minute) // the nodes find each other, and the first slot stays open
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		owner := c.Client(client.Config{Secret: new(client.NewSecret()), Notify: func(string) { interrupt() }})
		put(t, owner, "v", []byte("x"), client.PutOptions{NoWait: true})
		if _, err := owner.Remove(ctx, "v"); errors.Is(err, client.ErrPending) || !strings.Contains(fmt.Sprint(err), "this command did nothing") {
			t.Fatal(err)
		}
	})
}

func TestAReaderThatFailsStoresNothing(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		owner := withStorage(t, 1).owner()
		cut := io.MultiReader(strings.NewReader("half"), iotest.ErrReader(fmt.Errorf("the line dropped: %w", io.EOF)))
		if _, err := owner.PutReader(t.Context(), "v", cut, client.PutOptions{}); err == nil {
			t.Fatal("half of it was stored")
		}
	})
}

func damagedPaths(t *testing.T, h *client.History, share float64) (paths []string, err error) {
	t.Helper()
	result, err := h.Check(t.Context(), client.CheckOptions{ReadData: share})
	if result == nil {
		t.Fatal(err)
	}
	for _, damage := range result.Damage {
		paths = append(paths, damage.Path)
	}
	return paths, err
}
