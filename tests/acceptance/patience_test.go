//go:build crash

package acceptance

import (
	"bytes"
	"context"
	"errors"
	"io"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/ledger/store"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/p2p/replica"
	"github.com/storna/storna/storagenode"
	"github.com/storna/storna/testnet"
)

// These mostly wait, for nodes that are busy, away or slow.

func TestRepairLeavesABusyNodeItsShareWhileItProves(t *testing.T) {
	t.Parallel()
	c := up(t, testnet.Plan{Time: 1, Storage: 1, Period: 2 * quick})
	r, owner := c.rogue(), c.Client(client.Config{Secret: new(client.NewSecret()), Patience: time.Millisecond})
	put(t, owner, "v", []byte("x"))
	c.join("spare", c.Network, "role", "storage")
	r.host.HandleDownloads(func(context.Context, p2p.DownloadRequest, []byte) ([]byte, error) {
		return nil, p2p.Busy.Errorf("too many download requests")
	})
	proving, stop := context.WithCancel(t.Context())
	var prover sync.WaitGroup
	prover.Go(func() { r.keepProving(proving) })
	defer prover.Wait()
	defer stop()
	awaitProving(t, owner, "v")
	result, err := owner.Repair(t.Context(), "v", client.RepairOptions{})
	if result == nil || len(result.Moves) > 0 || err == nil || !strings.Contains(err.Error(), "--replace") {
		t.Fatalf("%+v, %v", result, err)
	}
	// A node whose disk hangs is busy too.
	stop()
	c.AwaitSlots(3)
	if result, err := owner.Repair(t.Context(), "v", client.RepairOptions{}); err != nil || len(result.Moves) != 1 {
		t.Errorf("%+v, %v", result, err)
	}
}

func (r *rogue) keepProving(ctx context.Context) {
	for ctx.Err() == nil {
		position, changed := r.replica.Watch()
		for _, deal := range position.State.Deals() {
			if deal.Terms.Provider == r.host.ID() {
				answers := p2p.Answers{Slot: position.State.Size(), Answers: []p2p.Answer{r.prove(position.State, deal, r.read)}}
				_, _ = p2p.Call(ctx, r.host, position.State.Members()[0], p2p.MethodAnswer, answers)
			}
		}
		latest.Changed(ctx, latest.Forever, changed)
	}
}

func TestRepairAsksAgainBeforeItMovesAShare(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 2)
		r, owner := c.rogue(), c.Client(client.Config{Secret: new(client.NewSecret()), Patience: time.Millisecond})
		put(t, owner, "v", []byte("x"), client.PutOptions{Layout: client.Layout{Data: 1, Parity: 2}})
		c.join("spare", c.Network, "role", "storage")
		for name, away := range map[string][]string{"a node comes back": {"storage-0"}, "the link is cut but for one node": {"storage-0", "time-0"}} {
			// One node's check takes long.
			checking, checked := make(chan struct{}), make(chan struct{})
			begun := sync.OnceFunc(func() { close(checking) })
			p2p.Handle(r.host, p2p.MethodMissing, func(context.Context, ledger.Identity, p2p.MissingRequest) (ledger.Labels, error) {
				begun()
				<-checked
				return nil, nil
			})
			c.Stop("storage-0")
			var repair sync.WaitGroup
			repair.Go(func() {
				result, err := owner.Repair(t.Context(), "v", client.RepairOptions{})
				if result != nil && (len(result.Moves) > 0 || result.Rebuilt > 0) || (err == nil) != (len(away) == 1) || errors.Is(err, client.ErrPending) {
					t.Errorf("%s: %+v, %v", name, result, err)
				}
			})
			<-checking
			c.AwaitSlots(3)
			if c.Stop(away[1:]...); len(away) == 1 {
				c.Start("storage-0")
			}
			close(checked)
			if repair.Wait(); len(away) > 1 {
				c.Start("time-0")
				c.Start("storage-0")
			}
		}
		if files := c.chunkFiles("spare"); len(files) > 0 {
			t.Errorf("a share was on its way: %v", files)
		}
	})
}

func TestALongCheckLetsNoTermRunOut(t *testing.T) {
	t.Parallel()
	c, secret := withStorage(t, 2), new(client.NewSecret())
	owner := c.Client(client.Config{Secret: secret})
	// This one's own term is long, so its check is never cut short.
	put(t, owner, "w", noise(2, 1<<20))
	end := put(t, owner, "v", noise(1, 1<<20), client.PutOptions{Term: 48 * quick}).EndSlot
	// A test read then outlasts that term, and a renewal, which shares the link, fits its last third.
	watcher := c.Client(client.Config{Secret: secret, Patience: quick / 2, Rates: p2p.Rates{Download: 20 << 10}})
	ctx, stop := context.WithCancel(t.Context())
	var watching sync.WaitGroup
	defer watching.Wait()
	defer stop()
	watching.Go(func() { _ = watcher.Watch(ctx, client.WatchOptions{}) })
	await(t, "the second term is over", func() bool { return c.Size() > end+48 })
	if info := must.Get(owner.List(t.Context()))[0]; info.EndSlot <= end+48 {
		t.Errorf("%+v", info)
	}
}

func TestAPutOutlastsTheHoldOnWhatItSentBefore(t *testing.T) {
	t.Parallel()
	const period, holdSlots = slowdown * 100 * time.Millisecond, 40
	c, key, dir := up(t, testnet.Plan{Time: 1, Period: period}), sim.Key("storage"), t.TempDir()
	h, db := host(t, c.Network, p2p.RoleStorage, key), must.Get(store.Open(filepath.Join(dir, "ledger.db"), c.Network.Genesis))
	follower := must.Get(replica.New(replica.Config{Host: h, Store: db}))
	node := must.Get(storagenode.New(storagenode.Config{
		Host: h, Replica: follower, Key: key, Hold: holdSlots * period,
		Dirs: storagenode.Dirs{Chunks: filepath.Join(dir, "chunks"), State: filepath.Join(dir, "state")},
	}))
	check(t, h.Start())
	var running sync.WaitGroup
	running.Go(func() { follower.Run(t.Context()) })
	running.Go(func() { node.Run(t.Context()) })
	t.Cleanup(func() {
		running.Wait()
		h.Close()
		db.Close()
	})
	owner, data := c.owner(), noise(1, 40<<20)
	await(t, "the node can be found", func() bool { peers, _ := owner.Peers(t.Context()); return len(peers) == 2 })
	broken := readFunc(func([]byte) (int, error) {
		await(t, "the node has taken some", func() bool { return node.Status().Used > 20<<20 })
		return 0, io.ErrClosedPipe
	})
	if _, err := owner.PutReader(t.Context(), "v", io.MultiReader(bytes.NewReader(data), broken), client.PutOptions{}); !errors.Is(err, io.ErrClosedPipe) {
		t.Fatal(err)
	}
	c.AwaitSlots(10) // for the node to commit that
	// Nothing is swept while an upload is open, which it stays for ten idle seconds.
	slow := readFunc(func([]byte) (int, error) { c.AwaitSlots(4 * holdSlots); return 0, io.EOF })
	result, err := owner.PutReader(t.Context(), "v", io.MultiReader(bytes.NewReader(data), slow), client.PutOptions{})
	if check(t, err); result.Uploaded >= uint64(len(data))*3/2 {
		t.Fatalf("nothing was left of the first put: %d bytes were sent", result.Uploaded)
	}
	wantBack(t, owner, "v", data)
}

func TestAPutThatOutlastsTheTermRenewsIt(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		c := withStorage(t, 1)
		owner := c.owner()
		end := put(t, owner, "v", noise(1, 100), client.PutOptions{Term: 12 * quick}).EndSlot
		slow := readFunc(func([]byte) (int, error) {
			await(t, "the first term is over", func() bool { return c.Size() > end+1 })
			return 0, io.EOF
		})
		if result := must.Get(owner.PutReader(t.Context(), "v", slow, client.PutOptions{})); result.Snapshots != 2 {
			t.Errorf("%+v", result)
		}
	})
}
