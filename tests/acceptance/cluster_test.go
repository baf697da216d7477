package acceptance

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"flag"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/gologshim"
	"go.uber.org/goleak"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

func TestMain(m *testing.M) {
	os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	gologshim.SetDefaultHandler(slog.DiscardHandler)
	// These tests mostly wait for slots. A -parallel on the command line still wins.
	if err := flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), 4))); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

// quick is a period for tests that wait for slots but do not count missed ones.
// A deal with full chunks costs a twentieth of a second in every slot, so tests keep few of those.
const quick = slowdown * 500 * time.Millisecond

type cluster struct {
	t       *testing.T
	net     *testnet.Net
	network *p2p.Network

	mu    sync.Mutex
	nodes map[string]*node.Node
	log   bytes.Buffer
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// planned makes the homes and starts nothing.
func planned(t *testing.T, plan testnet.Plan) *cluster {
	c := &cluster{t: t, net: must.Get(testnet.Create(t.TempDir(), plan)), nodes: map[string]*node.Node{}}
	c.network = must.Get(p2p.LoadNetwork(c.net.NetworkFile()))
	t.Cleanup(func() {
		for name := range c.nodes {
			c.stop(name)
		}
		if t.Failed() {
			t.Log("\n" + c.log.String()[max(0, c.log.Len()-6000):])
		}
	})
	return c
}

func up(t *testing.T, plan testnet.Plan) *cluster {
	c := planned(t, plan)
	c.startAll()
	return c
}

// withStorage runs one time node and that many storage nodes.
func withStorage(t *testing.T, storage int) *cluster {
	return up(t, testnet.Plan{Time: 1, Storage: storage, Period: quick})
}

func (c *cluster) Write(line []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !bytes.Contains(line, []byte("missed=0 records=0")) {
		c.log.Write(line)
	}
	return len(line), nil
}

func (c *cluster) home(name string) *node.Home { return must.Get(node.Open(c.net.Home(name))) }

func (c *cluster) id(name string) ledger.Identity { return must.Get(c.home(name).ID()) }

func (c *cluster) nameOf(id ledger.Identity) string {
	return c.net.Names[slices.IndexFunc(c.net.Names, func(name string) bool { return c.id(name) == id })]
}

func (c *cluster) startAll(settings ...string) {
	for _, name := range c.net.Names {
		c.start(name, settings...)
	}
	c.slots(1)
}

// start runs a node, with settings given as keys and values in turn.
func (c *cluster) start(name string, settings ...string) {
	c.t.Helper()
	check(c.t, c.tryStart(name, node.RunOptions{}, settings...))
}

func (c *cluster) tryStart(name string, options node.RunOptions, settings ...string) error {
	home := c.home(name)
	config := must.Get(home.Config())
	for pair := range slices.Chunk(settings, 2) {
		check(c.t, config.Set(pair[0], pair[1]))
	}
	options.Log = slog.New(slog.NewTextHandler(c, nil)).With("node", name)
	n, err := home.Start(context.Background(), config, options)
	if err == nil {
		c.nodes[name] = n
	}
	return err
}

// join makes a further home that knows only network, and starts a node in it.
func (c *cluster) join(name string, network *p2p.Network, settings ...string) {
	must.Get(must.Get(node.Prepare(c.net.Home(name), nil)).Join(network, node.Config{}))
	c.net.Names = append(c.net.Names, name)
	c.start(name, settings...)
}

func (c *cluster) stop(names ...string) {
	for _, name := range names {
		if err := c.nodes[name].Close(); err != nil {
			c.t.Errorf("closing %s: %v", name, err)
		}
		delete(c.nodes, name)
	}
}

func (c *cluster) status(name string) *node.Status { return c.nodes[name].Status() }

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(90 * time.Second); !done(); latest.Sleep(context.Background(), 20*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

func (c *cluster) size() (size uint64) {
	for name := range c.nodes {
		size = max(size, c.status(name).Slots)
	}
	return size
}

// slots waits until every running node has stored n more slots.
func (c *cluster) slots(n uint64) {
	c.t.Helper()
	target := c.size() + n
	for name := range c.nodes {
		await(c.t, name+" has more slots", func() bool { return c.status(name).Stored >= target })
	}
}

func (c *cluster) hasAlert(name, code string) bool {
	for _, alert := range c.status(name).Alerts {
		if alert.Code == code {
			return true
		}
	}
	return false
}

func (c *cluster) awaitAlert(name, code string) {
	c.t.Helper()
	await(c.t, name+" raises the alert "+code, func() bool { return c.hasAlert(name, code) })
}

func (c *cluster) client(config client.Config) *client.Client {
	if config.Network == nil {
		config.Network = c.network
	}
	if config.Secret != nil && config.Dir == "" {
		config.Dir = c.t.TempDir()
	}
	owner := must.Get(client.New(config))
	c.t.Cleanup(func() { owner.Close() })
	return owner
}

func (c *cluster) owner() *client.Client {
	return c.client(client.Config{Secret: new(client.NewSecret())})
}

// host returns a bare peer, for tests that speak the protocols themselves.
func host(t *testing.T, network *p2p.Network, role p2p.Role, key ed25519.PrivateKey) *p2p.Host {
	config := p2p.Config{Network: network, Role: role, Key: key}
	if role != "" {
		config.Listen = []string{"/ip4/127.0.0.1/tcp/0"}
	}
	h := must.Get(p2p.NewHost(config))
	t.Cleanup(func() { h.Close() })
	return h
}

func (c *cluster) chunkFiles(name string) []string {
	return must.Get(filepath.Glob(filepath.Join(c.net.Home(name), node.ChunksDir, "*", "*", "*")))
}

// overwrite replaces all of a node's chunks with noise, but for those that it frees meanwhile.
func (c *cluster) overwrite(name string) {
	for _, path := range c.chunkFiles(name) {
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if errors.Is(err, os.ErrNotExist) {
			continue
		}
		check(c.t, err)
		must.Get(file.Write(noise(9, int(must.Get(file.Stat()).Size()))))
		check(c.t, file.Close())
	}
}

func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}

func put(t *testing.T, owner *client.Client, name string, data []byte, options ...client.PutOptions) *client.PutResult {
	t.Helper()
	result, err := owner.PutReader(t.Context(), name, bytes.NewReader(data), append(options, client.PutOptions{})[0])
	check(t, err)
	return result
}

func fetch(t *testing.T, owner *client.Client, name string) ([]byte, error) {
	snapshot, err := owner.Open(t.Context(), name)
	if err != nil {
		return nil, err
	}
	var data bytes.Buffer
	_, err = snapshot.Copy(t.Context(), &data, "")
	return data.Bytes(), err
}

func wantBack(t *testing.T, owner *client.Client, name string, want []byte) {
	t.Helper()
	if got, err := fetch(t, owner, name); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s came back as %d other bytes, not %d (%v)", name, len(got), len(want), err)
	}
}

// lenient sets no thresholds, since a busy machine makes nodes miss slots.
func lenient() audit.Options { return audit.Options{Samples: 20} }

// awaitProving waits until an audit shows every current deal proving its newest revision.
func awaitProving(t *testing.T, owner *client.Client, name string) (report *audit.Report) {
	t.Helper()
	since := must.Get(owner.Head(t.Context())).Size
	await(t, name+" is being proved", func() bool {
		if must.Get(owner.Head(t.Context())).Size <= since {
			return false
		}
		var err error
		report, err = owner.Audit(t.Context(), name, lenient())
		check(t, err)
		since = report.Head.Size
		return !slices.ContainsFunc(report.Deals, func(d audit.DealReport) bool { return d.Current && isDown(d) })
	})
	return report
}

// passesUnlessDown allows for a busy machine that made a node miss the very last slot.
func passesUnlessDown(report *audit.Report) bool {
	return report.Verdict == audit.Pass || slices.ContainsFunc(report.Deals, func(d audit.DealReport) bool { return d.Current && isDown(d) })
}

func isDown(deal audit.DealReport) bool {
	return len(deal.Outages) > 0 && deal.Outages[len(deal.Outages)-1].To == deal.To
}

func dealWith(t *testing.T, report *audit.Report, provider ledger.Identity) audit.DealReport {
	t.Helper()
	at := slices.IndexFunc(report.Deals, func(d audit.DealReport) bool { return d.Provider == provider })
	if at < 0 {
		t.Fatalf("no deal with %s in %+v", provider, report)
	}
	return report.Deals[at]
}
