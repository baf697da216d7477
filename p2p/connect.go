package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multiaddr"

	"github.com/storna/storna/ledger"
)

// ErrUnreachable reports that no connection could be made.
var ErrUnreachable = errors.New("cannot be reached")

const (
	dialTimeout = 10 * time.Second
	// longestDial is libp2p's own limit. Connections made within it may come from dials that crossed.
	longestDial = 15 * time.Second
)

// allowRelayed lets dials and streams under the returned context go through a relay.
func allowRelayed(ctx context.Context) context.Context {
	return network.WithAllowLimitedConn(ctx, "relayed nodes")
}

// greet runs for each new connection, from either side.
func (h *Host) greet(_ network.Network, conn network.Conn) {
	h.dialled.Set(None{})
	for _, old := range superseded(h.libp2p.Network().ConnsToPeer(conn.RemotePeer()), conn) {
		h.spawn(func() { _ = old.Close() })
	}
}

// superseded returns the connections that a caller must have lost, or it would not have dialled: its
// router has restarted, say. Until their keepalives fail, streams and relayed calls would go down them.
func superseded(conns []network.Conn, call network.Conn) []network.Conn {
	if call.Stat().Direction != network.DirInbound {
		return nil
	}
	var lost []network.Conn
	for _, old := range conns {
		mayHaveCrossed := call.Stat().Opened.Sub(old.Stat().Opened) < longestDial
		punched := isDirect(call) && !isDirect(old)
		if !mayHaveCrossed && !punched {
			lost = append(lost, old)
		}
	}
	return lost
}

// dial connects to a peer at the addresses known for it, and waits until it is identified.
func (h *Host) dial(ctx context.Context, id peer.ID) error {
	ctx, cancel := context.WithTimeout(allowRelayed(ctx), dialTimeout)
	defer cancel()
	h.libp2p.Peerstore().AddAddrs(id, h.known.addresses(id), peerstore.TempAddrTTL)
	// libp2p's backoff outlasts a short slot. Our callers pace their own retries.
	if dialer, ok := h.libp2p.Network().(*swarm.Swarm); ok {
		dialer.Backoff().Clear(id)
		for _, address := range h.libp2p.Peerstore().Addrs(id) {
			dialer.Backoff().Clear(relayOf(address))
		}
	}
	err := h.libp2p.Connect(ctx, peer.AddrInfo{ID: id})
	if isCertificateDateError(err) {
		h.refusedDates.Store(true)
	}
	h.awaitIdentity(ctx, id) // Connect does not, if the peer dialled first
	return err
}

// Connect reaches a node at the addresses known for it, or else wherever its peers know it to be.
func (h *Host) Connect(ctx context.Context, node ledger.Identity) error {
	id := peerOf(node)
	if !h.connected(id) {
		err := h.dial(ctx, id)
		if err != nil && ctx.Err() == nil && h.search(ctx, id) {
			err = h.dial(ctx, id)
		}
		if err != nil {
			h.config.Log.Debug("dial failed", "peer", node, "error", err)
			return cmp.Or(ctx.Err(), fmt.Errorf("node %s %w", node.Short(), ErrUnreachable))
		}
	}
	if err := h.checkVersion(ctx, node); err != nil {
		return err
	}
	h.awaitPunch(ctx, id)
	return nil
}

// search reports whether it has connected to a node, or learnt a new address for it.
func (h *Host) search(ctx context.Context, id peer.ID) bool {
	// A node rejoins by itself; a client that has been offline has nobody left to ask.
	if h.isClient() && !slices.ContainsFunc(h.libp2p.Network().Peers(), h.servesDHT) {
		joining, cancel := context.WithTimeout(ctx, dialTimeout)
		_ = h.Join(joining) // the search then finds nothing
		cancel()
	}
	h.seedDHT()
	var group sync.WaitGroup
	defer group.Wait()
	ctx, cancel := context.WithTimeout(ctx, h.searchTime())
	defer cancel()
	// The DHT would go on to query the node, and wait in vain for a direct connection.
	group.Go(func() {
		_, _ = h.dialled.Await(ctx, func(None) bool { return h.connected(id) })
		cancel()
	})
	// libp2p drops news of addresses when many peers in one subnet send it, so relays are asked too.
	var relayed sync.WaitGroup
	if relays := h.connectedRelays(); len(relays) > 0 {
		for _, relay := range relays[:min(len(relays), maxRelays)] {
			h.libp2p.Peerstore().AddAddr(id, through(relay.RemotePeer(), relay.RemoteMultiaddr()), h.searchTime())
		}
		relayed.Go(func() { _ = h.dial(ctx, id) })
	}
	tried := h.libp2p.Peerstore().Addrs(id)
	found, _ := h.dht.FindPeer(ctx, id) // finding nothing leaves the first error
	h.libp2p.Peerstore().AddAddrs(id, found.Addrs, peerstore.TempAddrTTL)
	untried := func(address multiaddr.Multiaddr) bool { return !multiaddr.Contains(tried, address) }
	learnt := slices.ContainsFunc(found.Addrs, untried)
	if learnt {
		cancel()
	}
	relayed.Wait()
	return learnt || h.connected(id)
}

// Protect keeps the connection to a node when others are trimmed.
func (h *Host) Protect(node ledger.Identity) { h.libp2p.ConnManager().Protect(peerOf(node), "stornad") }
