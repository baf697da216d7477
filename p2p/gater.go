package p2p

import (
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// A hostGater makes callers wait until the node is whole, and keeps a local host local.
type hostGater struct {
	loopbackGater
	host *Host
}

func (g hostGater) InterceptAddrDial(id peer.ID, address multiaddr.Multiaddr) bool {
	return !g.host.local || g.loopbackGater.InterceptAddrDial(id, address)
}

func (g hostGater) InterceptAccept(network.ConnMultiaddrs) bool {
	accepting := func(started bool) bool { return started || !g.host.config.AcceptAtStart }
	_, err := g.host.started.Await(g.host.ctx, accepting)
	return err == nil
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
