package acceptance

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

func TestANodeRefusesToStartWithoutItsDisk(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		owner, chunks := c.owner(), filepath.Join(c.Net.Home("storage-0"), node.ChunksDir)
		put(t, owner, "v", []byte("x"))
		check(t, errors.Join(os.Rename(chunks, chunks+".unmounted"), os.Mkdir(chunks, 0o700)))
		c.awaitAlert("storage-0", "disk")
		c.Stop("storage-0")
		if err := c.TryStart("storage-0", node.RunOptions{}); !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), "mount its disk") {
			t.Fatal(err)
		}
		check(t, errors.Join(os.Remove(chunks), os.Rename(chunks+".unmounted", chunks)))
		c.Start("storage-0")
		awaitProving(t, owner, "v")
	})
}

func TestASecondNodeIsRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	c := up(t, testnet.Plan{Time: 1, Mirror: 1, Period: quick})
	c.Stop("mirror-0")
	taken, _, _ := strings.Cut(c.status("time-0").Addresses[0], "/p2p/")
	for cause, err := range map[string]error{
		"in use by a running node": c.TryStart("time-0", node.RunOptions{}),
		"cannot listen on":         c.TryStart("mirror-0", node.RunOptions{}, "listen", taken),
		"cannot serve HTTP":        c.TryStart("mirror-0", node.RunOptions{}, "http", strings.TrimPrefix(c.status("time-0").HTTP, "http://")),
	} {
		if !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
	c.Start("mirror-0")
}

func TestAnAddressThatNobodyCanReachRaisesAnAlert(t *testing.T) {
	t.Parallel()
	c := withStorage(t, 1)
	await(t, "the node is found reachable", func() bool { return c.status("storage-0").Reachability.State == p2p.ReachDirect })
	c.Stop("storage-0")
	// The address is the time node's own HTTP port, where no libp2p answers.
	c.Start("storage-0", "announce", "/ip4/127.0.0.1/tcp/"+strings.TrimPrefix(c.status("time-0").HTTP, "http://127.0.0.1:"))
	c.awaitAlert("storage-0", "unreachable")
}

func TestALightClientOutlastsItsPeers(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 0)
		config := client.Config{Dir: t.TempDir()}
		before := must.Get(c.Client(config).Head(t.Context()))
		c.Stop("time-0")
		restarted := c.Client(config)
		if _, err := restarted.Head(t.Context()); !errors.Is(err, p2p.ErrUnreachable) {
			t.Fatal(err)
		}
		c.Start("time-0")
		c.AwaitSlots(1)
		if after := must.Get(restarted.Head(t.Context())); after.Size <= before.Size {
			t.Fatalf("it went from %d slots to %d", before.Size, after.Size)
		}
	})
}

func TestFsckRebuildsADamagedLedger(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		owner, home := c.owner(), c.Home("storage-0")
		put(t, owner, "v", []byte("x"))
		report := awaitProving(t, owner, "v")
		c.AwaitSlots(1)
		l := must.Get(node.OpenRemoteLedger(t.Context(), c.Network))
		defer l.Close()
		proof := must.Get(l.Slot(t.Context(), report.To)).Entries[0].Proof
		for name, damage := range map[string]func([]byte) []byte{
			"one proof":  func(file []byte) []byte { return bytes.ReplaceAll(file, proof, make([]byte, len(proof))) },
			"everything": func(file []byte) []byte { return noise(1, len(file)) },
			"cut short":  func(file []byte) []byte { return file[:3*4096] },
		} {
			c.Stop("storage-0")
			path := home.Path(node.LedgerFile)
			check(t, os.WriteFile(path, damage(must.Get(os.ReadFile(path))), 0o600))
			if found := must.Get(home.Check(t.Context(), false)); found.Clean || found.LedgerDamage == "" {
				t.Fatalf("%s: %+v", name, found)
			}
			if repaired := must.Get(home.Check(t.Context(), true)); !repaired.Clean || !repaired.Rebuilt || repaired.Chunks.Chunks == 0 {
				t.Fatalf("%s: %+v", name, repaired)
			}
			c.Start("storage-0")
		}
		awaitProving(t, owner, "v")
	})
}

func TestANodeThatLostAllButItsChunksKeepsThem(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		owner, home := c.owner(), c.Home("storage-0")
		put(t, owner, "v", noise(1, 100_000))
		c.Stop("storage-0")
		check(t, errors.Join(os.Remove(home.Path(node.LedgerFile)), os.RemoveAll(home.Path("storage"))))
		c.Start("storage-0")
		c.awaitAlert("storage-0", "missed")
		if result := must.Get(owner.Repair(t.Context(), "v", client.RepairOptions{})); result.Rebuilt > 0 {
			t.Errorf("only the key's powers were lost, yet: %+v", result)
		}
		awaitProving(t, owner, "v")
		wantBack(t, owner, "v", noise(1, 100_000))
	})
}

func TestALedgerTravelsAsACARFile(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		owner := c.owner()
		put(t, owner, "v", []byte("x"))
		awaitProving(t, owner, "v")
		l := must.Get(c.Home("time-0").OpenLedger(t.Context()))
		defer l.Close()
		var file bytes.Buffer
		check(t, l.Export(t.Context(), &file))
		home := must.Get(must.Get(node.Prepare(t.TempDir(), nil)).Join(c.Network, node.Config{}))
		load := func(data []byte) error {
			path := filepath.Join(t.TempDir(), "ledger.car")
			check(t, os.WriteFile(path, data, 0o600))
			_, err := home.Import(t.Context(), path)
			return err
		}
		altered := slices.Clone(file.Bytes())
		altered[len(altered)-50]++
		for _, bad := range [][]byte{nil, file.Bytes()[:file.Len()-1], altered} {
			if err := load(bad); !errors.Is(err, ledger.RuleEncoding) || must.Get(home.Status(t.Context())).Stored > 0 {
				t.Fatal(err)
			}
		}
		check(t, errors.Join(load(file.Bytes()), load(file.Bytes())))
		if found := must.Get(home.Check(t.Context(), false)); !found.Clean || found.Slots != l.Head.Size {
			t.Fatalf("%+v", found)
		}
	})
}

func TestKeysArePrivateAndNeverLogged(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := planned(t, testnet.Plan{Time: 1, Storage: 1, Period: quick})
		c.StartAll("log_level", "debug")
		c.Stop("time-0", "storage-0")
		for _, path := range must.Get(filepath.Glob(filepath.Join(c.Net.Dir, "*", "*.key"))) {
			_, secret, _ := strings.Cut(string(must.Get(os.ReadFile(path))), `"secret": "`)
			if mode := must.Get(os.Stat(path)).Mode(); mode != 0o600 || strings.Contains(c.Log(), secret[:16]) {
				t.Errorf("%s has mode %v, or is in the log", path, mode)
			}
		}
	})
}
