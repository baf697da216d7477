package acceptance

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/testnet"
)

func TestTheKeyAloneRecoversEverything(t *testing.T) {
	t.Parallel()
	c, secret := withStorage(t, 3), client.NewSecret()
	lost := c.Client(client.Config{Secret: &secret})
	put(t, lost, "one", noise(1, 1000))
	put(t, lost, "two", noise(2, 1000))
	put(t, c.owner(), "one", noise(3, 1000))

	found := c.Client(client.Config{Secret: new(must.Get(client.ParseSecret(secret.Encode())))})
	if volumes := must.Get(found.Recover(t.Context())); len(volumes) != 2 {
		t.Fatalf("%+v", volumes)
	}
	put(t, found, "two", noise(4, 1000))
	wantBack(t, found, "one", noise(1, 1000))
	wantBack(t, found, "two", noise(4, 1000))
	if report := awaitProving(t, found, "two"); len(report.Deals) != 3 {
		t.Errorf("the update broke the audit history: %+v", report)
	}

	// The first home has not seen that update.
	if _, err := lost.PutReader(t.Context(), "two", strings.NewReader("stale"), client.PutOptions{}); !errors.Is(err, client.ErrConflict) {
		t.Fatalf("overwriting unseen changes: %v", err)
	}
	wantBack(t, lost, "two", noise(4, 1000))
	put(t, lost, "two", noise(5, 1000))
	put(t, found, "two", noise(6, 1000), client.PutOptions{Force: true})
}

func TestTwoHomesRacingGiveOneWinner(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, secret := withStorage(t, 2), client.NewSecret()
		homes := []*client.Client{c.Client(client.Config{Secret: &secret}), c.Client(client.Config{Secret: &secret})}
		put(t, homes[0], "v", noise(9, 10))
		must.Get(homes[1].Recover(t.Context()))
		errs := make([]error, 2)
		var group sync.WaitGroup
		for i, home := range homes {
			group.Go(func() {
				_, errs[i] = home.PutReader(t.Context(), "v", bytes.NewReader(noise(uint64(i), 10)), client.PutOptions{})
			})
		}
		group.Wait()
		winner := slices.Index(errs, nil)
		if winner < 0 || !errors.Is(errs[1-winner], client.ErrConflict) {
			t.Fatal(errs)
		}
		wantBack(t, homes[1-winner], "v", noise(uint64(winner), 10))
	})
}

func TestACutOffPutSendsOnlyWhatIsMissing(t *testing.T) {
	t.Parallel()
	c := withStorage(t, 2)
	owner, old, data := c.owner(), noise(1, 1000), noise(2, 40<<20)
	put(t, owner, "v", old)
	cut := io.MultiReader(bytes.NewReader(data[:36<<20]), iotest.ErrReader(errors.New("cut")))
	if _, err := owner.PutReader(t.Context(), "v", cut, client.PutOptions{}); err == nil {
		t.Fatal("the cut put succeeded")
	}
	wantBack(t, owner, "v", old)
	c.Stop("storage-0", "storage-1") // which waits for what had arrived to be stored
	c.Start("storage-0")
	c.Start("storage-1")
	c.AwaitSlots(1)
	held := c.status("storage-0").Storage.Used + c.status("storage-1").Storage.Used
	// Pruning the stripe at the cut moves its blob, which may leave the next one under half live, and so on for a few.
	if result := put(t, owner, "v", data); held < 20<<20 || result.Uploaded > 85<<20-held/2 {
		t.Errorf("the nodes held %d bytes, and the rerun sent %d", held, result.Uploaded)
	}
	wantBack(t, owner, "v", data)
}

func TestAFailedUpdateLeavesTheOldVersionWhole(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 3)
		owner, old := c.owner(), noise(1, 300_000)
		put(t, owner, "v", old)
		c.Stop("storage-2")
		c.Start("storage-2", "max_term", "1h") // it takes the chunks, then refuses to sign
		if _, err := owner.PutReader(t.Context(), "v", bytes.NewReader(noise(2, 300_000)), client.PutOptions{}); !errors.Is(err, client.ErrInput) {
			t.Fatal(err)
		}
		awaitProving(t, owner, "v")
		wantBack(t, owner, "v", old)
	})
}

func TestAQueuedUpdateSurvivesTheTimeNodesRestart(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := up(t, testnet.Plan{Time: 1, Storage: 1, Period: 3 * time.Second})
		secret := client.NewSecret()
		owner := c.Client(client.Config{Secret: &secret})
		if result := put(t, owner, "v", []byte("queued"), client.PutOptions{NoWait: true}); result.State != client.Pending || len(result.Deals) != 1 {
			t.Fatalf("%+v", result)
		}
		if _, err := owner.Audit(t.Context(), "v", audit.DefaultOptions()); !errors.As(err, new(*audit.TooEarlyError)) {
			t.Errorf("auditing at once: %v", err)
		}
		c.Stop("time-0")
		c.Start("time-0")
		c.AwaitSlots(1)
		wantBack(t, c.Client(client.Config{Secret: &secret}), "v", []byte("queued"))
	})
}

func TestTermsEndAndSpaceIsFreed(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := planned(t, testnet.Plan{Time: 1, Storage: 1, Period: quick})
		c.StartAll("keep_expired", "1s")
		owner := c.owner()
		shelves := func() int { return len(must.Get(filepath.Glob(filepath.Join(c.Net.Home("storage-0"), "chunks/*/*")))) }
		first := put(t, owner, "kept", noise(1, 4<<20), client.PutOptions{Term: time.Hour})
		sent, _ := owner.Traffic()
		extended := must.Get(owner.Extend(t.Context(), "kept", time.Hour))
		if after, _ := owner.Traffic(); extended.EndSlot != first.EndSlot+uint64(time.Hour/quick) || after-sent > 50_000 {
			t.Errorf("extending from slot %d to %d sent %d bytes", first.EndSlot, extended.EndSlot, after-sent)
		}

		put(t, owner, "kept", noise(1, 1<<20), lastOnly)
		await(t, "the dropped chunks are freed", func() bool { return c.status("storage-0").Storage.Used < 3<<20 })
		wantBack(t, owner, "kept", noise(1, 1<<20))

		put(t, owner, "brief", noise(2, 1000), client.PutOptions{Term: 4 * time.Second})
		await(t, "the end is announced", func() bool {
			brief := must.Get(owner.List(t.Context()))[0]
			return brief.EndsSoon || brief.State == client.Expired
		})
		share := must.Get(owner.Share(t.Context(), "kept"))
		must.Get(owner.Remove(t.Context(), "kept"))
		await(t, "both volumes are freed", func() bool { return shelves() == 0 })
		for _, name := range []string{"kept", "brief"} {
			if _, err := fetch(t, owner, name); !errors.Is(err, client.ErrUnknownVolume) {
				t.Errorf("%s: %v", name, err)
			}
			report := must.Get(owner.Audit(t.Context(), name, lenient()))
			if !report.Ended || report.Verdict != audit.Fail || report.Deals[0].Proven == 0 {
				t.Errorf("%s: %+v", name, report)
			}
		}

		if err := owner.Tend(t.Context(), client.WatchOptions{}); !errors.Is(err, client.ErrLost) {
			t.Errorf("watching a volume that expired: %v", err)
		}
		if must.Get(owner.Remove(t.Context(), "brief")).State != client.Removed {
			t.Error("it cannot be removed")
		}
		check(t, owner.Tend(t.Context(), client.WatchOptions{}))

		put(t, owner, "kept", []byte("a new secret"))
		if _, err := c.Client(client.Config{}).OpenShare(t.Context(), share); !errors.Is(err, client.ErrInput) {
			t.Errorf("an old share on a volume stored anew: %v", err)
		}
	})
}

func TestAShareOpensNothingElse(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		owner := c.owner()
		put(t, owner, "shared", []byte("one"))
		put(t, owner, "private", []byte("two"))
		shared, private := must.Get(owner.Share(t.Context(), "shared")).Encode(), must.Get(owner.Share(t.Context(), "private")).Encode()
		key := func(share []byte) []byte { return bytes.SplitN(share, []byte(`"read_key"`), 2)[1] }
		crossed := must.Get(client.ParseShare(bytes.Replace(private, key(private), key(shared), 1)))
		if _, err := c.Client(client.Config{}).OpenShare(t.Context(), crossed); !errors.Is(err, client.ErrInput) {
			t.Fatal(err)
		}
	})
}

func TestNodesEnforceTheirPolicy(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, secret := planned(t, testnet.Plan{Time: 1, Storage: 1, Period: quick}), client.NewSecret()
		c.StartAll("capacity", "4MB", "max_term", "100d", "max_deals", "2", "owners", secret.Owner().String())
		owner := c.Client(client.Config{Secret: &secret})
		try := func(owner *client.Client, name string, size int, options client.PutOptions, want string) {
			t.Helper()
			if _, err := owner.PutReader(t.Context(), name, bytes.NewReader(noise(1, size)), options); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
		try(c.owner(), "v", 1, client.PutOptions{}, "does not accept owner")
		try(owner, "v", 1, client.PutOptions{Term: 101 * 24 * time.Hour}, "longest term is 100d")
		try(owner, "v", 1, client.PutOptions{Layout: client.Layout{Data: 2, Parity: 1}}, "needs 3 storage nodes")
		put(t, owner, "v", []byte("fits"))
		put(t, owner, "w", []byte("fits"))
		try(owner, "x", 1, client.PutOptions{}, "as many deals")
		if _, err := owner.Extend(t.Context(), "v", 20*24*time.Hour); !errors.Is(err, client.ErrInput) {
			t.Errorf("extending past the longest term: %v", err)
		}
		try(owner, "v", 5<<20, client.PutOptions{}, "full")
		if used := c.status("storage-0").Storage.Used; used > 4e6 {
			t.Errorf("the node uses %d bytes", used)
		}
		awaitProving(t, owner, "v")
	})
}

func TestGetLeavesNothingWhenTooManyNodesAreGone(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c, dir := withStorage(t, 3), t.TempDir()
		owner := c.owner()
		put(t, owner, "v", noise(1, 3<<20))
		snapshot := must.Get(owner.Open(t.Context(), "v"))
		c.overwrite("storage-0")
		c.overwrite("storage-1")
		if _, err := snapshot.Restore(t.Context(), filepath.Join(dir, "out"), client.GetOptions{}); !errors.Is(err, client.ErrUnrecoverable) {
			t.Error(err)
		}
		if left := must.Get(os.ReadDir(dir)); len(left) > 0 {
			t.Errorf("left %v", left)
		}
	})
}

func TestOwnersPreferNodesWithAGoodRecord(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 3)
		owner := c.owner()
		put(t, owner, "v", []byte("x"))
		c.overwrite("storage-1")
		c.AwaitSlots(8)
		for _, name := range []string{"a", "b", "c", "d"} {
			for _, deal := range put(t, owner, name, []byte("x"), client.PutOptions{Layout: client.Layout{Data: 1, Parity: 1}, NoWait: true}).Deals {
				if deal.Provider == c.id("storage-1") {
					t.Fatal("the node that misses its slots was chosen")
				}
			}
		}
	})
}

type readFunc func([]byte) (int, error)

func (f readFunc) Read(p []byte) (int, error) { return f(p) }

// Whatever has been read and not yet sent is in memory, so this holds memory flat in the size of the data.
func TestTheSourceIsNeverReadFarAhead(t *testing.T) {
	t.Parallel()
	owner := withStorage(t, 1).owner()
	var read, ahead int64
	random := rand.NewChaCha8([32]byte{})
	source := io.LimitReader(readFunc(func(p []byte) (int, error) {
		sent, _ := owner.Traffic()
		read += int64(len(p))
		ahead = max(ahead, read-int64(sent))
		return random.Read(p)
	}), 160<<20)
	if must.Get(owner.PutReader(t.Context(), "v", source, client.PutOptions{Layout: client.Layout{Data: 1}})); ahead > 80<<20 {
		t.Fatalf("put read %d bytes ahead of what it had sent", ahead)
	}
}
