package testnet

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
)

// MaxNodes bounds the nodes of one role.
const MaxNodes = 100

// AdminHome is the home that holds the admin key and runs no node, so that it outlives any.
const AdminHome = "admin"

// A Plan is the shape of a local network.
type Plan struct {
	Name                  string // defaults to "testnet"
	Time, Storage, Mirror int
	Keepers               int
	Period                time.Duration
	Format                uint64 // of the ledger; defaults to the newest
}

// workLeaves is under a millisecond of work. The clock paces the slots, so that many nodes fit on few cores.
const workLeaves = 4

type planned struct {
	setup  *node.Setup
	config node.Config
}

// Create makes a network's homes in dir. It starts nothing.
func Create(dir string, plan Plan) (*Net, error) {
	if plan.Time < 1 || plan.Time > ledger.MaxTimeNodes || min(plan.Storage, plan.Mirror, plan.Keepers) < 0 || max(plan.Storage, plan.Mirror, plan.Keepers) > MaxNodes {
		return nil, fault.Inputf("a test network has 1 to %d time nodes, and up to %d storage nodes, mirrors and keepers", ledger.MaxTimeNodes, MaxNodes)
	}
	if plan.Name == "" {
		plan.Name = "testnet"
	}
	if err := ledger.NewGenesis(plan.Name, time.Now(), plan.Period, ledger.Identity{}, ledger.Identity{}).Check(); err != nil {
		return nil, fault.Input(err)
	}
	if _, err := os.Stat(filepath.Join(dir, node.NetworkFile)); err == nil {
		return nil, fault.Inputf("%s holds a network already; choose another folder", dir)
	}
	adminSetup, err := node.Prepare(filepath.Join(dir, AdminHome), nil)
	if err != nil {
		return nil, err
	}
	admin, err := adminSetup.Admin()
	if err != nil {
		return nil, err
	}
	network, homes := &p2p.Network{}, []planned{{setup: adminSetup}}
	var timeNodes []ledger.Identity
	for i, kind := range kinds {
		for index := range []int{plan.Time, plan.Storage, plan.Mirror, plan.Keepers}[i] {
			p, err := planNode(dir, kind, index)
			if err != nil {
				return nil, err
			}
			if homes = append(homes, p); kind.role == p2p.RoleTime {
				timeNodes = append(timeNodes, p.setup.Node)
			}
			// Every node is listed, so that a client finds the network whichever are stopped.
			network.Bootstrap = append(network.Bootstrap, p.config.Listen[0]+"/p2p/"+p.setup.Node.String())
		}
	}
	network.Genesis = ledger.NewGenesis(plan.Name, time.Now(), plan.Period, admin, timeNodes...)
	network.Genesis.Format = cmp.Or(plan.Format, network.Genesis.Format)
	network.Genesis.WorkLeaves = workLeaves
	for _, p := range homes {
		if _, err := p.setup.Join(network, p.config); err != nil {
			return nil, err
		}
	}
	if err := durable.WriteFile(filepath.Join(dir, node.NetworkFile), network.Encode(), 0o644); err != nil {
		return nil, err
	}
	return Open(dir)
}

func planNode(dir string, kind kind, index int) (p planned, err error) {
	home := filepath.Join(dir, kind.nameOf(index))
	if p.setup, err = node.Prepare(home, nil); err != nil {
		return p, err
	}
	port, portErr := freePort()
	httpPort, httpErr := freePort()
	err = errors.Join(portErr, httpErr,
		p.config.Set("role", string(kind.role)),
		p.config.Set("listen", fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", port), fmt.Sprintf("/ip4/127.0.0.1/udp/%d/quic-v1", port)),
		p.config.Set("http", fmt.Sprintf("127.0.0.1:%d", httpPort)))
	if err == nil && kind == keeperKind {
		err = p.config.Set("keeper", "true")
	}
	if err != nil || kind.role != p2p.RoleTime {
		return p, err
	}
	// As on a real network, the admin's commands also work in a founder's home.
	key, err := os.ReadFile(filepath.Join(dir, AdminHome, node.AdminKeyFile))
	if err != nil {
		return p, err
	}
	return p, durable.WriteFile(filepath.Join(home, node.AdminKeyFile), key, 0o600)
}

// givenPorts keeps two networks that one program plans from sharing a port before either runs.
var givenPorts sync.Map

// freePort picks below the range that systems use for outgoing connections,
// so that the port is still free when a stopped node starts again.
func freePort() (int, error) {
	for range 1000 {
		port := 10_000 + rand.IntN(22_000)
		address := fmt.Sprintf("127.0.0.1:%d", port)
		tcp, err := net.Listen("tcp", address)
		if err != nil {
			continue
		}
		udp, err := net.ListenPacket("udp", address)
		if _ = tcp.Close(); err == nil && udp.Close() == nil {
			if _, given := givenPorts.LoadOrStore(port, true); !given {
				return port, nil
			}
		}
	}
	return 0, errors.New("there is no free port on 127.0.0.1")
}
