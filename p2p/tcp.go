package p2p

import (
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"
)

// punchingTCP dials from the listening port, but saves that for the punch itself if the peer is behind NAT.
// An earlier try would leave this side's router open. The peer's half of the punch
// could then reach the listener before this half began, and neither would ever connect.
type punchingTCP struct {
	*tcp.TcpTransport
	anyPort *tcp.TcpTransport
	peers   peerstore.Peerstore
}

func newPunchingTCP(upgrader transport.Upgrader, resources network.ResourceManager,
	dialer *swarm.Swarm,
) (*punchingTCP, error) {
	listeningPort, err := tcp.NewTCPTransport(upgrader, resources, nil)
	if err != nil {
		return nil, err
	}
	anyPort, err := tcp.NewTCPTransport(upgrader, resources, nil, tcp.DisableReuseport())
	if err != nil {
		return nil, err
	}
	return &punchingTCP{TcpTransport: listeningPort, anyPort: anyPort, peers: dialer.Peerstore()}, nil
}

// Dial implements transport.Transport.
func (t *punchingTCP) Dial(ctx context.Context, to multiaddr.Multiaddr, id peer.ID) (transport.CapableConn, error) {
	return t.DialWithUpdates(ctx, to, id, nil)
}

// DialWithUpdates implements transport.DialUpdater.
func (t *punchingTCP) DialWithUpdates(ctx context.Context, to multiaddr.Multiaddr, id peer.ID, updates chan<- transport.DialUpdate) (transport.CapableConn, error) {
	punching, _, _ := network.GetSimultaneousConnect(ctx)
	if !punching && slices.ContainsFunc(t.peers.Addrs(id), isRelayed) {
		return t.anyPort.DialWithUpdates(ctx, to, id, updates)
	}
	return t.TcpTransport.DialWithUpdates(ctx, to, id, updates)
}
