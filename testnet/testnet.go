// Package testnet runs local networks of real stornad processes, on loopback.
package testnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
)

// A Net is a local network in a folder: its network.json, and a home for each node.
type Net struct {
	Dir string
	// Binary is the stornad to run. It defaults to the running program.
	Binary string
	// Names lists the nodes, such as time-0 and storage-2.
	Names []string
}

// Open returns the network that Create made in dir.
func Open(dir string) (*Net, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	n := &Net{Dir: dir}
	for _, kind := range kinds {
		for i := range MaxNodes {
			if _, err := os.Stat(n.Home(kind.nameOf(i))); err == nil {
				n.Names = append(n.Names, kind.nameOf(i))
			}
		}
	}
	if _, err := os.Stat(n.NetworkFile()); errors.Is(err, fs.ErrNotExist) || len(n.Names) == 0 {
		return nil, fault.Inputf("%s %w", dir, ErrNoNet)
	}
	return n, nil
}

// ErrNoNet reports a folder without a network.
var ErrNoNet = errors.New("holds no test network; make one with `stornad testnet up`")

// A kind of node is a role, or a mirror that is a keeper.
type kind struct {
	name string
	role p2p.Role
}

var (
	keeperKind = kind{"keeper", p2p.RoleMirror}
	kinds      = []kind{{"time", p2p.RoleTime}, {"storage", p2p.RoleStorage}, {"mirror", p2p.RoleMirror}, keeperKind}
)

func (k kind) nameOf(index int) string { return fmt.Sprintf("%s-%d", k.name, index) }

// NetworkFile returns the path of the network's file.
func (n *Net) NetworkFile() string { return filepath.Join(n.Dir, node.NetworkFile) }

// Home returns the path of a node's home.
func (n *Net) Home(name string) string { return filepath.Join(n.Dir, name) }

// home works for a node whose files a test has destroyed, too.
func (n *Net) home(name string) (*node.Home, error) {
	if !slices.Contains(n.Names, name) {
		return nil, fault.Inputf("there is no node %q; the nodes are %s", name, strings.Join(n.Names, ", "))
	}
	network, err := p2p.LoadNetwork(n.NetworkFile())
	return &node.Home{Dir: n.Home(name), Network: network}, err
}

// Status is the state of a local network.
type Status struct {
	// Slots is the length of the longest copy of the ledger.
	Slots uint64       `json:"slots"`
	Nodes []NodeStatus `json:"nodes"`
}

// NodeStatus is the state of one of its nodes.
type NodeStatus struct {
	Name    string          `json:"name"`
	Role    p2p.Role        `json:"role"`
	Peer    ledger.Identity `json:"peer"`
	PID     int             `json:"pid"`
	Running bool            `json:"running"`
	Leader  bool            `json:"leader"`
	Home    string          `json:"home"`
	HTTP    string          `json:"http"`
	Slots   uint64          `json:"slots"`
	// Health is nil if the node does not answer.
	Health *node.Status `json:"-"`
}

// Status asks every node.
func (n *Net) Status(ctx context.Context) (*Status, error) {
	status := &Status{Nodes: make([]NodeStatus, len(n.Names))}
	errs := parallel.Try(len(n.Names), 8, func(i int) (err error) {
		status.Nodes[i], err = n.NodeStatus(ctx, n.Names[i])
		return err
	})
	for _, s := range status.Nodes {
		status.Slots = max(status.Slots, s.Slots)
	}
	return status, parallel.First(errs)
}

// NodeStatus asks one node.
func (n *Net) NodeStatus(ctx context.Context, name string) (NodeStatus, error) {
	home, err := n.home(name)
	if err != nil {
		return NodeStatus{}, err
	}
	at := slices.IndexFunc(kinds, func(k kind) bool { return strings.HasPrefix(name, k.name) })
	process, running := home.Process()
	s := NodeStatus{Name: name, Role: cmp.Or(process.Role, kinds[max(at, 0)].role), Home: home.Dir, PID: process.PID, Running: running}
	// A node that is damaged or hung still gets its row.
	s.Peer, _ = home.ID()
	if config, err := home.Config(); err == nil && config.HTTP != "" {
		s.HTTP = "http://" + config.HTTP
	}
	if health, err := home.Status(ctx); err == nil {
		s.Health, s.Leader, s.Slots = health, health.Leads(), health.Stored
	}
	return s, ctx.Err()
}

// Await polls until the network's status satisfies ready.
func (n *Net) Await(ctx context.Context, ready func(*Status) bool) (*Status, error) {
	for {
		status, err := n.Status(ctx)
		if err != nil || ready(status) {
			return status, err
		}
		latest.Sleep(ctx, 100*time.Millisecond)
	}
}

// AwaitSlots waits until count more slots have been sealed.
func (n *Net) AwaitSlots(ctx context.Context, count uint64) error {
	start, err := n.Status(ctx)
	if err == nil {
		_, err = n.Await(ctx, func(s *Status) bool { return s.Slots >= start.Slots+count })
	}
	return err
}

// Up starts every node that is not running, and returns when the network is ready for a put.
func (n *Net) Up(ctx context.Context) (*Status, error) {
	if err := parallel.First(parallel.Try(len(n.Names), 16, func(i int) error { return n.Start(ctx, n.Names[i]) })); err != nil {
		return nil, err
	}
	started, err := n.Status(ctx)
	if err != nil {
		return nil, err
	}
	var period time.Duration
	if health := started.Nodes[0].Health; health != nil {
		period = time.Duration(health.PeriodMS) * time.Millisecond
	}
	patience, cancel := context.WithTimeout(ctx, time.Minute+time.Duration(len(n.Names))*time.Second)
	defer cancel()
	status, err := n.Await(patience, func(s *Status) bool {
		// With a short period it costs little to see a slot sealed too.
		return slices.ContainsFunc(s.Nodes, func(node NodeStatus) bool { return node.Leader }) && (period > 2*time.Second || s.Slots > started.Slots) &&
			!slices.ContainsFunc(s.Nodes, func(node NodeStatus) bool {
				return node.Health == nil || node.Health.HeadTime.IsZero() || node.Slots+1 < s.Slots
			})
	})
	if err != nil && ctx.Err() == nil {
		err = fmt.Errorf("the network did not become ready; see %s in each home", LogFile)
	}
	return status, err
}

// Down stops every node. The time nodes go first, so that nobody is charged a missed slot.
func (n *Net) Down(ctx context.Context) error {
	var errs []error
	for _, timeNodes := range []bool{true, false} {
		errs = append(errs, parallel.Try(len(n.Names), len(n.Names), func(i int) error {
			if strings.HasPrefix(n.Names[i], string(p2p.RoleTime)) != timeNodes {
				return nil
			}
			return n.Stop(ctx, n.Names[i])
		})...)
	}
	return parallel.First(errs)
}
