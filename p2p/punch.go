package p2p

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/observedaddrs"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/storna/storna/internal/plumbing/latest"
)

const (
	maxPunchAddresses = 6
	punchTimeout      = 3 * time.Second // for each of libp2p's attempts
	// punchWait is how long requests wait for a new relayed connection to turn direct. It covers one lost SYN.
	punchWait = 1500 * time.Millisecond
)

// A puncher turns relayed connections into direct ones. The service that libp2p would set up
// polls for a public address before it takes part, by when a short-lived client has missed its one chance.
type puncher struct {
	host    *Host
	seen    *observedaddrs.Manager
	service *holepunch.Service
}

func newPuncher(h *Host) (_ *puncher, err error) {
	p := &puncher{host: h}
	if p.seen, err = observedaddrs.NewManager(h.libp2p.EventBus(), h.libp2p.Network()); err != nil {
		return nil, err
	}
	// With a list that is never empty the service starts at once. FilterLocal gives the real addresses.
	p.service, err = holepunch.NewService(h.libp2p, h.identifier(), func() []multiaddr.Multiaddr {
		return append(h.libp2p.Addrs(), multiaddr.StringCast("/p2p-circuit"))
	}, holepunch.WithAddrFilter(p), holepunch.DirectDialTimeout(punchTimeout))
	if err != nil {
		return nil, err
	}
	p.seen.Start(h.libp2p.Network())
	return p, nil
}

func (p *puncher) close() error { return errors.Join(p.service.Close(), p.seen.Close()) }

// FilterLocal adds where peers see the host. They are dialled over TCP, so for
// QUIC it guesses that the router keeps the port, as most do.
func (p *puncher) FilterLocal(id peer.ID, advertised []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	var addresses []multiaddr.Multiaddr
	for _, seen := range p.seen.Addrs(1) {
		addresses = append(addresses, seen)
		for _, own := range p.host.libp2p.Network().ListenAddresses() {
			if hasProtocol(own, multiaddr.P_QUIC_V1) && own[0].Code() == seen[0].Code() {
				addresses = append(addresses, slices.Concat(seen[:1], own[1:]))
			}
		}
	}
	return p.FilterRemote(id, append(addresses, advertised...))
}

// FilterRemote keeps a few public addresses: a peer must not aim the host at its LAN, or at many others.
func (*puncher) FilterRemote(_ peer.ID, offered []multiaddr.Multiaddr) (addresses []multiaddr.Multiaddr) {
	for _, address := range offered {
		_, err := manet.ToIP(address)
		isPublicIP := err == nil && isPublicAndDirect(address)
		if isPublicIP && !multiaddr.Contains(addresses, address) && len(addresses) < maxPunchAddresses {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

// retry punches again for callers that still use a relay. libp2p tries only as they connect.
func (p *puncher) retry() {
	h := p.host
	for latest.Sleep(h.ctx, 12*h.tick()) {
		for _, conn := range h.libp2p.Network().Conns() {
			stat := conn.Stat()
			if stat.Limited && stat.Direction == network.DirInbound && stat.NumStreams > 0 {
				h.spawn(func() { _ = p.service.DirectConnect(conn.RemotePeer()) }) // the relay still works
			}
		}
	}
}

// awaitPunch gives a hole a moment, so that a transfer need not begin on the relay.
func (h *Host) awaitPunch(ctx context.Context, id peer.ID) {
	direct := func(None) bool { return h.libp2p.Network().Connectedness(id) != network.Limited }
	if h.puncher == nil || direct(None{}) || !h.serves(id, holepunch.Protocol) {
		return
	}
	for _, conn := range h.libp2p.Network().ConnsToPeer(id) {
		ctx, cancel := context.WithDeadline(ctx, conn.Stat().Opened.Add(punchWait))
		_, _ = h.dialled.Await(ctx, direct)
		cancel()
	}
}
