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
	"time"

	"github.com/libp2p/go-libp2p"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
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
	prefix  string
	local   bool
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
func NewHost(config Config) (_ *Host, err error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	if config.Key == nil {
		if _, config.Key, err = ed25519.GenerateKey(nil); err != nil {
			return nil, err
		}
	}
	h := &Host{config: config, genesis: config.Network.Genesis, id: ledger.IdentityOf(config.Key), local: allLoopback(config.Listen)}
	if h.prefix = "/stornad/" + h.genesis.ID().String(); config.Role == "" {
		h.local = config.Network.Local()
	}
	h.upload, h.download = newPace(config.Rates.Upload), newPace(config.Rates.Download)
	h.answers.period = h.genesis.Period()
	h.ctx, h.cancel = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			_ = h.Close()
		}
	}()
	if h.known, err = loadAddressBook(config.PeersFile, config.Network.Bootstrap); err != nil {
		return nil, err
	}
	options, err := h.options()
	if err != nil {
		return nil, err
	}
	if h.libp2p, err = libp2p.New(options...); err != nil {
		return nil, err
	}
	h.libp2p.Network().Notify(&network.NotifyBundle{ConnectedF: h.greet})
	if !h.local {
		if h.puncher, err = newPuncher(h); err != nil {
			return nil, err
		}
	}
	if err := h.listen(); err != nil {
		return nil, err
	}
	h.known.teach(h.libp2p)
	return h, h.startDHT()
}

// transports returns the network's Transport, or else TCP and QUIC.
// With sharePort, TCP dials can leave from the listening port, as hole punching needs.
func (n *Network) transports(sharePort bool) libp2p.Option {
	if n.Transport != nil {
		return n.Transport
	}
	overTCP := libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport())
	if sharePort {
		overTCP = libp2p.Transport(newPunchingTCP)
	}
	return libp2p.ChainOptions(overTCP, libp2p.Transport(newQUIC))
}

// baseOptions are those of every host, down to the throwaway one that dials back.
func baseOptions(transports libp2p.Option) []libp2p.Option {
	return []libp2p.Option{
		libp2p.NoListenAddrs,
		transports,
		bulkOptions(),
		libp2p.Security(noise.ID, noise.New),
		libp2p.DisableMetrics(),
		// After a time offline these would refuse nearly every dial over UDP or IPv6.
		libp2p.UDPBlackHoleSuccessCounter(nil), libp2p.IPv6BlackHoleSuccessCounter(nil),
		libp2p.SwarmOpts(swarm.WithDialTimeoutLocal(dialTimeout), swarm.WithDialRanker(rankAddresses)),
	}
}

func (h *Host) options() ([]libp2p.Option, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(h.config.Key)
	if err != nil {
		return nil, err
	}
	announce, err := parseAddresses(h.config.Announce)
	if err != nil {
		return nil, err
	}
	limits, err := limitOptions()
	if err != nil {
		return nil, err
	}
	transports := h.config.Network.transports(!h.local)
	options := append(baseOptions(transports), libp2p.Identity(key), libp2p.UserAgent(agentPrefix+string(h.config.Role)),
		libp2p.ProtocolVersion(fmt.Sprint(versionPrefix, wireVersion)),
		libp2p.ConnectionGater(hostGater{host: h}), libp2p.EnableRelay(),
		libp2p.AddrsFactory(func(found []multiaddr.Multiaddr) []multiaddr.Multiaddr {
			if len(announce) > 0 {
				found = announce
			}
			return slices.Concat(found, h.relayAddresses())
		}))
	if h.local {
		return append(options, limits...), nil
	}
	return slices.Concat(options, limits, h.natOptions()), nil
}

// rankAddresses prefers TCP, which moves bulk data at less cost, and tries relays last.
func rankAddresses(addresses []multiaddr.Multiaddr) []network.AddrDelay {
	// Nothing blocks TCP on loopback, and QUIC would take seconds to find a node stopped.
	if slices.ContainsFunc(addresses, func(a multiaddr.Multiaddr) bool { return isTCP(a) && manet.IsIPLoopback(a) }) {
		addresses = slices.DeleteFunc(slices.Clone(addresses), func(a multiaddr.Multiaddr) bool { return !isTCP(a) && manet.IsIPLoopback(a) })
	}
	ranked := make([]network.AddrDelay, len(addresses))
	for i, address := range addresses {
		ranked[i].Addr = address
		if isRelayed(address) {
			ranked[i].Delay = 500 * time.Millisecond
		} else if !isTCP(address) {
			ranked[i].Delay = 250 * time.Millisecond
		}
	}
	return ranked
}

// listen binds each address by itself: libp2p is content if any one binds.
func (h *Host) listen() error {
	addresses, err := parseAddresses(h.config.Listen)
	if err != nil {
		return err
	}
	for _, address := range addresses {
		if err = h.checkFree(address); err == nil {
			err = h.libp2p.Network().Listen(address)
		}
		if err != nil {
			return fault.Inputf("cannot listen on %s, which another node may be using; choose another with --listen (%w)", address, err)
		}
	}
	if h.config.Role == "" && !h.local {
		// Hole punching needs a port. Without one a relay still works.
		for _, address := range []string{"/ip4/0.0.0.0/tcp/0", "/ip4/0.0.0.0/udp/0/quic-v1", "/ip6/::/tcp/0"} {
			_ = h.libp2p.Network().Listen(multiaddr.StringCast(address))
		}
	}
	return nil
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

// spawn runs a task that Close waits for, unless the host is closing.
func (h *Host) spawn(task func()) bool {
	h.closing.Lock()
	defer h.closing.Unlock()
	if h.ctx.Err() == nil {
		h.tasks.Go(task)
	}
	return h.ctx.Err() == nil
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
