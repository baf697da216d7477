package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	"github.com/multiformats/go-multiaddr"

	"github.com/storna/storna/ledger"
)

// ErrUnreachable reports that no connection could be made.
var ErrUnreachable = errors.New("cannot be reached")

// agentPrefix and the role make up the user agent, which libp2p's identify delivers.
const agentPrefix = "stornad/"

const (
	dialTimeout = 10 * time.Second
	joinDials   = 32
	// joinGrace is how long other peers get once one has answered.
	joinGrace = 300 * time.Millisecond
)

// A Peer is a node of this network that the host is connected to. Its role is its own word.
type Peer struct {
	ID        ledger.Identity `json:"peer"`
	Role      Role            `json:"role"`
	Address   string          `json:"address"`
	LatencyMS float64         `json:"latency_ms,omitzero"`
}

// Peers lists the connected nodes, time nodes first.
func (h *Host) Peers() []Peer {
	peers := []Peer{}
	for _, id := range h.libp2p.Network().Peers() {
		identity, ok := identityOf(id)
		role, conns := h.roleOf(id), h.libp2p.Network().ConnsToPeer(id)
		if ok && role.Valid() && len(conns) > 0 {
			latency := h.libp2p.Peerstore().LatencyEWMA(id).Seconds() * 1000
			peers = append(peers, Peer{identity, role, conns[len(conns)-1].RemoteMultiaddr().String(), latency})
		}
	}
	order := []Role{RoleTime, RoleMirror, RoleStorage}
	slices.SortFunc(peers, func(a, b Peer) int {
		return cmp.Or(cmp.Compare(slices.Index(order, a.Role), slices.Index(order, b.Role)), a.ID.Compare(b.ID))
	})
	return peers
}

func (h *Host) roleOf(id peer.ID) Role {
	if ours, _ := h.libp2p.Peerstore().FirstSupportedProtocol(id, h.protocol(methodTip.Name)); ours == "" {
		return ""
	}
	agent, _ := h.libp2p.Peerstore().Get(id, "AgentVersion")
	name, _ := agent.(string)
	return Role(strings.TrimPrefix(name, agentPrefix))
}

func (h *Host) connected(id peer.ID) bool {
	state := h.libp2p.Network().Connectedness(id)
	return state == network.Connected || state == network.Limited
}

func (h *Host) dial(ctx context.Context, id peer.ID) error {
	ctx, cancel := context.WithTimeout(network.WithAllowLimitedConn(ctx, "relayed nodes"), dialTimeout)
	defer cancel()
	// libp2p's backoff outlasts a short slot. Our callers pace their own retries.
	if dialer, ok := h.libp2p.Network().(*swarm.Swarm); ok {
		dialer.Backoff().Clear(id)
	}
	err := h.libp2p.Connect(ctx, peer.AddrInfo{ID: id})
	h.awaitIdentity(ctx, id) // Connect does not, if the peer dialled first
	return err
}

// Connect reaches a node at the addresses known for it, or else at those that the DHT gives.
func (h *Host) Connect(ctx context.Context, node ledger.Identity) error {
	id := peerOf(node)
	if h.connected(id) {
		return nil
	}
	err := h.dial(ctx, id)
	if err != nil && ctx.Err() == nil {
		lookup, cancel := context.WithTimeout(ctx, h.searchTime())
		defer cancel()
		tried := h.libp2p.Peerstore().Addrs(id)
		found, _ := h.dht.FindPeer(lookup, id) // finding nothing leaves the first error
		if h.connected(id) || slices.ContainsFunc(found.Addrs, func(a multiaddr.Multiaddr) bool { return !multiaddr.Contains(tried, a) }) {
			h.libp2p.Peerstore().AddAddrs(id, found.Addrs, peerstore.TempAddrTTL)
			err = h.dial(ctx, id)
		}
	}
	if err != nil {
		h.config.Log.Debug("dial failed", "peer", node, "error", err)
		return cmp.Or(ctx.Err(), fmt.Errorf("node %s %w", node.Short(), ErrUnreachable))
	}
	return nil
}

// Protect keeps the connection to a node when others are trimmed.
func (h *Host) Protect(node ledger.Identity) { h.libp2p.ConnManager().Protect(peerOf(node), "stornad") }

// Known lists the bootstrap peers and those remembered.
func (h *Host) Known() (nodes []ledger.Identity) {
	for _, info := range h.known.all() {
		if node, ok := identityOf(info.ID); ok && node != h.id && !slices.Contains(nodes, node) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// Join dials the known peers, and returns soon after the first has answered.
func (h *Host) Join(ctx context.Context) error {
	known := h.Known()
	rand.Shuffle(len(known), func(i, j int) { known[i], known[j] = known[j], known[i] })
	for nodes := range slices.Chunk(known, joinDials) {
		if h.dialAll(ctx, nodes); len(h.Peers()) > 0 {
			return nil
		}
	}
	if len(h.Peers()) > 0 {
		return nil
	}
	return cmp.Or(ctx.Err(), fmt.Errorf("network %q %w: none of its %d known peers answers; check that it is running, and the bootstrap addresses in network.json",
		h.genesis.Name, ErrUnreachable, len(known)))
}

// dialAll leaves slow dials to finish in the background.
func (h *Host) dialAll(ctx context.Context, nodes []ledger.Identity) {
	results := make(chan error, len(nodes))
	for _, node := range nodes {
		if !h.spawn(func() { results <- h.dial(h.ctx, peerOf(node)) }) {
			return
		}
	}
	var grace <-chan time.Time
	for range nodes {
		select {
		case err := <-results:
			if err == nil && grace == nil {
				grace = time.After(joinGrace)
			}
		case <-grace:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (h *Host) remember() {
	var connected []peer.AddrInfo
	for _, node := range h.Peers() {
		info := h.libp2p.Peerstore().PeerInfo(peerOf(node.ID))
		// An address that has just worked must survive when the list is cut.
		for _, conn := range h.libp2p.Network().ConnsToPeer(info.ID) {
			if conn.Stat().Direction == network.DirOutbound {
				worked := conn.RemoteMultiaddr()
				info.Addrs = slices.Insert(slices.DeleteFunc(info.Addrs, worked.Equal), 0, worked)
			}
		}
		connected = append(connected, info)
	}
	if err := h.known.note(connected); err != nil {
		h.config.Log.Debug("cannot save the known peers", "error", err)
	}
}

// awaitIdentity waits until a connected peer has said what it is.
func (h *Host) awaitIdentity(ctx context.Context, id peer.ID) {
	identifier, ok := h.libp2p.(interface{ IDService() identify.IDService })
	if !ok {
		return
	}
	for _, conn := range h.libp2p.Network().ConnsToPeer(id) {
		select {
		case <-identifier.IDService().IdentifyWait(conn):
		case <-ctx.Done():
		}
	}
}
