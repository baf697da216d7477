package acceptance

import (
	"bytes"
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
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/gologshim"
	"go.uber.org/goleak"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

func TestMain(m *testing.M) {
	os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	gologshim.SetDefaultHandler(slog.DiscardHandler)
	// The tests on real sockets mostly wait for slots. A -parallel on the command line still wins.
	if err := flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), 4))); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

// quick is a period for tests that wait for slots but do not count missed ones.
// A deal with full chunks costs a twentieth of a second in every slot, so tests keep few of those.
const quick = slowdown * 500 * time.Millisecond

// A cluster adds to simtest's what only these tests need.
type cluster struct {
	*simtest.Cluster
	t *testing.T
}

var await = simtest.Await

// step names one stage of a simulated test, in which t.Run is not allowed.
func step(t *testing.T, name string, stage func(t *testing.T)) {
	t.Helper()
	t.Log("step:", name)
	stage(t)
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// planned makes the homes and starts nothing.
func planned(t *testing.T, plan testnet.Plan) *cluster {
	return &cluster{Cluster: simtest.NewCluster(t, plan), t: t}
}

func up(t *testing.T, plan testnet.Plan) *cluster {
	c := planned(t, plan)
	c.StartAll()
	return c
}

// withStorage runs one time node and that many storage nodes.
func withStorage(t *testing.T, storage int) *cluster {
	return up(t, testnet.Plan{Time: 1, Storage: storage, Period: quick})
}

func (c *cluster) id(name string) ledger.Identity { return must.Get(c.Home(name).ID()) }

func (c *cluster) nameOf(id ledger.Identity) string {
	return c.Net.Names[slices.IndexFunc(c.Net.Names, func(name string) bool { return c.id(name) == id })]
}

// join makes a further home that knows only network, and starts a node in it.
func (c *cluster) join(name string, network *p2p.Network, settings ...string) {
	must.Get(must.Get(node.Prepare(c.Net.Home(name), nil)).Join(network, node.Config{}))
	c.Net.Names = append(c.Net.Names, name)
	c.Start(name, settings...)
}

func (c *cluster) status(name string) *node.Status { return c.Node(name).Status() }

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

func (c *cluster) owner() *client.Client {
	return c.Client(client.Config{Secret: new(client.NewSecret())})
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
	return must.Get(filepath.Glob(filepath.Join(c.Net.Home(name), node.ChunksDir, "*", "*", "*")))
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
