package p2p

import (
	"net/netip"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/x/rate"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Limits on connections. A time node holds one to every storage node, and an
// office behind one address may run many commands, each a new peer.
const (
	maxConnections      = 4096
	trimAbove, trimTo   = 1024, 768
	connectionsPerIP    = 64
	newConnectionsPerIP = 4 // a second
	streamsPerPeer      = 512
	maxStreams          = 16384
)

func limitOptions() ([]libp2p.Option, error) {
	scaling := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&scaling)
	streams := func(n rcmgr.LimitVal, memory rcmgr.LimitVal64) rcmgr.ResourceLimits {
		return rcmgr.ResourceLimits{Streams: n, StreamsInbound: n, StreamsOutbound: n, Memory: memory}
	}
	system := streams(maxStreams, 1<<30)
	system.Conns, system.ConnsInbound, system.ConnsOutbound, system.FD = maxConnections, maxConnections*3/4, maxConnections, maxConnections
	// Fixed figures, so that a node behaves the same on every machine.
	limits := rcmgr.PartialLimitConfig{
		System:              system,
		PeerDefault:         streams(streamsPerPeer, 128<<20),
		ProtocolDefault:     streams(maxStreams, 1<<30),
		ProtocolPeerDefault: streams(streamsPerPeer, 128<<20),
	}.Build(scaling.Scale(4<<30, maxConnections))

	perIP := rate.Limit{RPS: newConnectionsPerIP, Burst: 2 * connectionsPerIP}
	resources, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: connectionsPerIP}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: connectionsPerIP}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{
			NetworkPrefixLimits: []rate.PrefixLimit{{Prefix: netip.MustParsePrefix("127.0.0.0/8")}, {Prefix: netip.MustParsePrefix("::1/128")}},
			SubnetRateLimiter: rate.SubnetLimiter{
				IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: perIP}},
				IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: 56, Limit: perIP}},
				GracePeriod:      time.Minute,
			},
		}))
	if err != nil {
		return nil, err
	}
	trimmer, err := connmgr.NewConnManager(trimTo, trimAbove)
	return []libp2p.Option{libp2p.ResourceManager(resources), libp2p.ConnectionManager(trimmer)}, err
}

// A loopbackGater keeps a local network on this machine, whatever addresses its peers give.
type loopbackGater struct{}

func (loopbackGater) InterceptAddrDial(_ peer.ID, address multiaddr.Multiaddr) bool {
	return manet.IsIPLoopback(address)
}

func (loopbackGater) InterceptPeerDial(peer.ID) bool { return true }

func (loopbackGater) InterceptAccept(network.ConnMultiaddrs) bool { return true }

func (loopbackGater) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool {
	return true
}

func (loopbackGater) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
