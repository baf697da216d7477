package simtest

import (
	"context"
	"strconv"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// memoryTCP is libp2p's TCP transport with a switchboard in place of the system's sockets.
// TLS, yamux, the gater and the resource limits run over it as they do over TCP.
//
// libp2p's own simulation, x/simlibp2p, carries only QUIC, which hosts avoid on loopback. Its packets also take
// fake time to arrive, so the clock would stop whenever a request is made under a contended mutex.
type memoryTCP struct {
	board     *switchboard
	upgrader  transport.Upgrader
	resources network.ResourceManager
}

func (s *switchboard) transportOption() libp2p.Option {
	return libp2p.Transport(func(upgrader transport.Upgrader, resources network.ResourceManager) *memoryTCP {
		return &memoryTCP{board: s, upgrader: upgrader, resources: resources}
	})
}

// Dial implements transport.Transport.
func (m *memoryTCP) Dial(ctx context.Context, to multiaddr.Multiaddr, id peer.ID) (_ transport.CapableConn, err error) {
	port, err := portOf(to)
	if err != nil {
		return nil, err
	}
	scope, err := m.resources.OpenConnection(network.DirOutbound, true, to)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			scope.Done()
		}
	}()
	if err := scope.SetPeer(id); err != nil {
		return nil, err
	}
	conn, err := m.board.dial(port)
	if err != nil {
		return nil, err
	}
	wrapped, err := manet.WrapNetConn(conn)
	if err != nil {
		return nil, err
	}
	return m.upgrader.Upgrade(ctx, m, wrapped, network.DirOutbound, id, scope)
}

// Listen implements transport.Transport.
func (m *memoryTCP) Listen(address multiaddr.Multiaddr) (transport.Listener, error) {
	port, err := portOf(address)
	if err != nil {
		return nil, err
	}
	listener, err := m.board.listen(port)
	if err != nil {
		return nil, err
	}
	wrapped, err := manet.WrapNetListener(listener)
	if err != nil {
		return nil, err
	}
	return m.upgrader.UpgradeGatedMaListener(m, m.upgrader.GateMaListener(wrapped)), nil
}

// CanDial implements transport.Transport.
func (m *memoryTCP) CanDial(address multiaddr.Multiaddr) bool {
	return new(tcp.TcpTransport).CanDial(address)
}

// Protocols implements transport.Transport.
func (m *memoryTCP) Protocols() []int { return []int{multiaddr.P_TCP} }

// Proxy implements transport.Transport.
func (m *memoryTCP) Proxy() bool { return false }

func portOf(address multiaddr.Multiaddr) (int, error) {
	port, err := address.ValueForProtocol(multiaddr.P_TCP)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(port)
}
