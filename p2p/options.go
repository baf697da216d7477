package p2p

import (
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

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
	advertised := func(found []multiaddr.Multiaddr) []multiaddr.Multiaddr {
		if len(announce) > 0 {
			found = announce
		}
		return slices.Concat(found, h.relayAddresses())
	}
	options := append(baseOptions(transports),
		libp2p.Identity(key),
		libp2p.UserAgent(agentPrefix+string(h.config.Role)),
		libp2p.ProtocolVersion(fmt.Sprint(versionPrefix, wireVersion)),
		libp2p.ConnectionGater(hostGater{host: h}),
		libp2p.EnableRelay(),
		libp2p.AddrsFactory(advertised),
	)
	if h.local {
		return append(options, limits...), nil
	}
	return slices.Concat(options, limits, h.natOptions()), nil
}

// rankAddresses prefers TCP, which moves bulk data at less cost, and tries relays last.
func rankAddresses(addresses []multiaddr.Multiaddr) []network.AddrDelay {
	// Nothing blocks TCP on loopback, and QUIC would take seconds to find a node stopped.
	isLoopbackTCP := func(a multiaddr.Multiaddr) bool { return manet.IsIPLoopback(a) && isTCP(a) }
	isLoopbackQUIC := func(a multiaddr.Multiaddr) bool { return manet.IsIPLoopback(a) && !isTCP(a) }
	if slices.ContainsFunc(addresses, isLoopbackTCP) {
		addresses = slices.DeleteFunc(slices.Clone(addresses), isLoopbackQUIC)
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
