package p2p

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
)

// A Role is what a node does. Owners and light clients have none.
type Role string

// The roles.
const (
	RoleTime    Role = "time"
	RoleStorage Role = "storage"
	RoleMirror  Role = "mirror"
)

// Valid reports whether r is one of the roles.
func (r Role) Valid() bool { return r == RoleTime || r == RoleStorage || r == RoleMirror }

// Config describes a host.
type Config struct {
	Network *Network
	// Role is empty for a client.
	Role Role
	// Key is the host's identity. A client leaves it nil and gets a throwaway one.
	Key ed25519.PrivateKey
	// Listen and Announce are a node's multiaddresses. A node that listens
	// only on loopback, like a client of a local network, dials only loopback.
	Listen, Announce []string
	// PeersFile, if set, is where known peers are remembered.
	PeersFile string
	// MDNS finds peers on the LAN, PortMap asks the router for a port, and
	// Relay carries traffic for nodes behind NAT. All are off on loopback.
	MDNS, PortMap, Relay bool
	// AcceptAtStart makes callers wait for Start, so that none meets a node that lacks some of its handlers.
	AcceptAtStart bool
	Rates         Rates
	Log           *slog.Logger
}

// A Host is one party's place in a network. It is safe for concurrent use.
type Host struct {
	config  Config
	genesis *ledger.Genesis
	id      ledger.Identity
	prefix  string // of the network's protocols
	local   bool   // it dials only loopback
	libp2p  host.Host
	dht     *dht.IpfsDHT
	known   *addressBook
	idle    idleLines

	started   latest.Value[bool]
	dialled   latest.Value[None] // changes with each new connection, from either side
	joins     latest.Value[int]  // dials in the background that are still worth waiting for
	reach     latest.Value[verdict]
	reserved  latest.Value[[]reservation]
	relaying  bool     // only watchReachability uses it
	puncher   *puncher // nil on loopback
	providers providers

	sent, received   atomic.Uint64
	upload, download pace
	answers          precedence

	clock clockState
	// refusedDates says that a dial has failed on the dates in a peer's certificate.
	refusedDates atomic.Bool

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	closing sync.Mutex // orders tasks.Add before tasks.Wait
	tasks   sync.WaitGroup
}

// NewHost starts listening. A node then registers its handlers and calls Start.
func NewHost(config Config) (*Host, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	if config.Key == nil {
		_, key, err := ed25519.GenerateKey(nil)
		if err != nil {
			return nil, err
		}
		config.Key = key
	}
	genesis := config.Network.Genesis
	h := &Host{
		config:   config,
		genesis:  genesis,
		id:       ledger.IdentityOf(config.Key),
		prefix:   "/stornad/" + genesis.ID().String(),
		local:    config.isLocal(),
		upload:   newPace(config.Rates.Upload),
		download: newPace(config.Rates.Download),
		answers:  precedence{period: genesis.Period()},
	}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	if err := h.open(); err != nil {
		_ = h.Close() // err comes first
		return nil, err
	}
	return h, nil
}

// isLocal reports whether the host stays on loopback.
func (c *Config) isLocal() bool {
	if c.Role == "" {
		return c.Network.Local()
	}
	return allLoopback(c.Listen)
}

// isClient reports whether the host is an owner or a light client, and no node.
func (h *Host) isClient() bool { return h.config.Role == "" }

// open sets up libp2p. If it fails, Close ends whatever it has started.
func (h *Host) open() (err error) {
	h.known, err = loadAddressBook(h.config.PeersFile, h.config.Network.Bootstrap)
	if err != nil {
		return err
	}
	options, err := h.options()
	if err != nil {
		return err
	}
	h.libp2p, err = libp2p.New(options...)
	if err != nil {
		return err
	}
	h.libp2p.Network().Notify(&network.NotifyBundle{ConnectedF: h.greet})
	if !h.local {
		h.puncher, err = newPuncher(h)
		if err != nil {
			return err
		}
	}
	if err := h.listen(); err != nil {
		return err
	}
	h.known.teach(h.libp2p)
	return h.startDHT()
}

// listen binds each address by itself: libp2p is content if any one binds.
func (h *Host) listen() error {
	addresses, err := parseAddresses(h.config.Listen)
	if err != nil {
		return err
	}
	for _, address := range addresses {
		if err := h.bind(address); err != nil {
			return fault.Inputf(
				"cannot listen on %s, which another node may be using; choose another with --listen (%w)", address, err)
		}
	}
	if h.isClient() && !h.local {
		// Hole punching needs a port. Without one a relay still works.
		for _, address := range []string{"/ip4/0.0.0.0/tcp/0", "/ip4/0.0.0.0/udp/0/quic-v1", "/ip6/::/tcp/0"} {
			_ = h.libp2p.Network().Listen(multiaddr.StringCast(address))
		}
	}
	return nil
}

func (h *Host) bind(address multiaddr.Multiaddr) error {
	if err := h.checkFree(address); err != nil {
		return err
	}
	return h.libp2p.Network().Listen(address)
}

// checkFree binds a TCP port the plain way first: with SO_REUSEPORT a second node would get it without an error.
func (h *Host) checkFree(address multiaddr.Multiaddr) error {
	if h.local || !isTCP(address) {
		return nil
	}
	listener, err := manet.Listen(address)
	if err != nil {
		return err
	}
	return listener.Close()
}

// Close stops the host and waits for its handlers to return.
func (h *Host) Close() error {
	h.closing.Lock()
	h.cancel()
	h.closing.Unlock()
	var errs []error
	if h.dht != nil {
		h.remember(h.Peers())
		errs = append(errs, h.dht.Close())
	}
	if h.libp2p != nil {
		errs = append(errs, h.libp2p.Close())
	}
	if h.puncher != nil { // last, since it would wait for a silent peer
		errs = append(errs, h.puncher.close())
	}
	h.tasks.Wait()
	return errors.Join(errs...)
}

// spawn runs a task that Close waits for, and reports whether it did. A host that is closing runs none.
func (h *Host) spawn(task func()) bool {
	h.closing.Lock()
	defer h.closing.Unlock()
	if h.ctx.Err() != nil {
		return false
	}
	h.tasks.Go(task)
	return true
}

// ID returns the host's identity.
func (h *Host) ID() ledger.Identity { return h.id }

// Genesis returns the genesis of the host's network.
func (h *Host) Genesis() *ledger.Genesis { return h.genesis }

// Addresses returns where peers are told to dial the host, each ending in /p2p/ID.
func (h *Host) Addresses() []string { return h.withID(h.libp2p.Addrs()) }

// ListenAddresses returns where this machine can dial the host, each ending in /p2p/ID.
func (h *Host) ListenAddresses() []string {
	addresses, _ := h.libp2p.Network().InterfaceListenAddresses() // none, if the interfaces cannot be listed
	return h.withID(slices.DeleteFunc(addresses, isRelayed))
}

func (h *Host) withID(addresses []multiaddr.Multiaddr) []string {
	texts := make([]string, len(addresses))
	for i, address := range addresses {
		texts[i] = fmt.Sprintf("%s/p2p/%s", address, h.id)
	}
	slices.Sort(texts)
	return texts
}

// Traffic returns the bytes of requests and replies that the host has sent and received.
func (h *Host) Traffic() (sent, received uint64) { return h.sent.Load(), h.received.Load() }
