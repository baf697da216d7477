package simtest

import (
	"bytes"
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

// loggedOnFailure is how many bytes from the end of the nodes' log a failed test prints.
const loggedOnFailure = 6000

// A Cluster is a network whose nodes run inside the test. They are stopped when the test ends.
type Cluster struct {
	// Net names the nodes and their homes.
	Net *testnet.Net
	// Network is what a client or a bare host needs to join.
	Network *p2p.Network

	t *testing.T

	mu    sync.Mutex // guards the fields below
	nodes map[string]*node.Node
	log   bytes.Buffer
}

// NewCluster makes the homes of a network, and starts nothing.
func NewCluster(t *testing.T, plan testnet.Plan) *Cluster {
	c := &Cluster{t: t, nodes: map[string]*node.Node{}}
	c.Net = must.Get(testnet.Create(t.TempDir(), plan))
	c.Network = must.Get(p2p.LoadNetwork(c.Net.NetworkFile()))
	c.Network.Transport = Transport(t)
	t.Cleanup(func() {
		c.Stop(c.Running()...)
		if t.Failed() {
			log := c.Log()
			t.Log("\n" + log[max(0, len(log)-loggedOnFailure):])
		}
	})
	return c
}

// Home opens a node's home, or testnet.AdminHome.
func (c *Cluster) Home(name string) *node.Home {
	home := must.Get(node.Open(c.Net.Home(name)))
	home.Network.Transport = c.Network.Transport
	return home
}

// StartAll runs every node with the same settings, and waits until each has stored a slot.
func (c *Cluster) StartAll(settings ...string) {
	c.t.Helper()
	for _, name := range c.Net.Names {
		c.Start(name, settings...)
	}
	c.AwaitSlots(1)
}

// Start runs a node, with settings given as keys and values in turn.
func (c *Cluster) Start(name string, settings ...string) {
	c.t.Helper()
	if err := c.TryStart(name, node.RunOptions{}, settings...); err != nil {
		c.t.Fatal(err)
	}
}

// TryStart is Start for a node that may refuse to run.
func (c *Cluster) TryStart(name string, options node.RunOptions, settings ...string) error {
	home := c.Home(name)
	config := must.Get(home.Config())
	if c.Network.Transport != nil {
		config = withoutSockets(config)
	}
	for pair := range slices.Chunk(settings, 2) {
		if err := config.Set(pair[0], pair[1]); err != nil {
			c.t.Fatal(err)
		}
	}
	options.Log = slog.New(slog.NewTextHandler(logWriter{c}, nil)).With("node", name)
	started, err := home.Start(context.Background(), config, options)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.nodes[name] = started
	return nil
}

// withoutSockets turns off HTTP and QUIC, which are not simulated.
func withoutSockets(config node.Config) node.Config {
	config.HTTP = ""
	config.Listen = slices.DeleteFunc(config.Listen, func(address string) bool { return strings.Contains(address, "/udp/") })
	if len(config.Listen) == 0 {
		config.Listen = []string{"/ip4/127.0.0.1/tcp/0"}
	}
	return config
}

// Stop closes running nodes.
func (c *Cluster) Stop(names ...string) {
	for _, name := range names {
		if err := c.Node(name).Close(); err != nil {
			c.t.Errorf("closing %s: %v", name, err)
		}
		c.mu.Lock()
		delete(c.nodes, name)
		c.mu.Unlock()
	}
}

// Node returns a running node, or nil.
func (c *Cluster) Node(name string) *node.Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.nodes[name]
}

// Running returns the names of the running nodes.
func (c *Cluster) Running() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Sorted(maps.Keys(c.nodes))
}

// Size returns the length of the longest ledger that a running node knows of.
func (c *Cluster) Size() uint64 {
	var size uint64
	for _, name := range c.Running() {
		size = max(size, c.Node(name).Status().Slots)
	}
	return size
}

// AwaitSlots waits until every running node has stored n more slots.
func (c *Cluster) AwaitSlots(n uint64) {
	c.t.Helper()
	target := c.Size() + n
	// Periods of over a second stretch the wait, so that a period of hours takes no more polls than a short one.
	stretch := max(1, c.Network.Genesis.Period()/time.Second)
	for _, name := range c.Running() {
		stored := func() bool { return c.Node(name).Status().Stored >= target }
		poll(c.t, name+" has more slots", stretch*pollEvery, stretch*patience, stored)
	}
}

// Client returns a client that is closed when the test ends. Network and Dir have defaults.
func (c *Cluster) Client(config client.Config) *client.Client {
	if config.Network == nil {
		config.Network = c.Network
	}
	if config.Secret != nil && config.Dir == "" {
		config.Dir = c.t.TempDir()
	}
	opened := must.Get(client.New(config))
	c.t.Cleanup(func() { _ = opened.Close() })
	return opened
}

// Log returns what the nodes have logged, without the lines about uneventful slots.
func (c *Cluster) Log() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.log.String()
}

type logWriter struct{ cluster *Cluster }

func (w logWriter) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("missed=0 records=0")) {
		return len(line), nil
	}
	w.cluster.mu.Lock()
	defer w.cluster.mu.Unlock()
	return w.cluster.log.Write(line)
}

const pollEvery, patience = 20 * time.Millisecond, 90 * time.Second

// Await polls done until it is true, and fails the test after a minute and a half.
func Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	poll(t, what, pollEvery, patience, done)
}

func poll(t testing.TB, what string, every, limit time.Duration, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for !done() {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
		time.Sleep(every)
	}
}
