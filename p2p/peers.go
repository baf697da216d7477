package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	"github.com/multiformats/go-multiaddr"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

// ErrUnreachable reports that no connection could be made.
var ErrUnreachable = errors.New("cannot be reached")

// agentPrefix and the role make up the user agent, which libp2p's identify delivers.
const agentPrefix = "stornad/"

const (
	dialTimeout = 10 * time.Second
	joinDials   = 32
	maxNamed    = 8
	// joinGrace is how long other peers get once one has answered.
	joinGrace = 300 * time.Millisecond
	// farGrace is enough for a handshake with the other side of the world.
	farGrace = 3 * time.Second
	// startGrace is how long a node that has answered gets to begin serving.
	startGrace = 5 * time.Second
	// longestDial is libp2p's own limit. Connections made within it may come from dials that crossed.
	longestDial = 15 * time.Second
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

// roleOf returns a peer's role, if it serves this network in this wire version.
func (h *Host) roleOf(id peer.ID) Role {
	if !h.serves(id, h.protocol(methodTip.Name)) || h.speaksOtherVersion(id) {
		return ""
	}
	return h.claimedRole(id)
}

func (h *Host) claimedRole(id peer.ID) Role {
	return Role(strings.TrimPrefix(h.identified(id, "AgentVersion"), agentPrefix))
}

// identified returns a text that libp2p's identify has stored for a peer, or "".
func (h *Host) identified(id peer.ID, key string) string {
	value, _ := h.libp2p.Peerstore().Get(id, key) // a peer that is not identified has none
	text, _ := value.(string)
	return text
}

func (h *Host) serves(id peer.ID, name protocol.ID) bool {
	found, _ := h.libp2p.Peerstore().FirstSupportedProtocol(id, name)
	return found != ""
}

func (h *Host) connected(id peer.ID) bool {
	state := h.libp2p.Network().Connectedness(id)
	return state == network.Connected || state == network.Limited
}

func (h *Host) greet(_ network.Network, conn network.Conn) {
	h.dialled.Set(None{})
	for _, old := range superseded(h.libp2p.Network().ConnsToPeer(conn.RemotePeer()), conn) {
		h.spawn(func() { _ = old.Close() })
	}
}

// superseded returns the connections that a caller must have lost, or it would not have dialled: its
// router has restarted, say. Until their keepalives fail, streams and relayed calls would go down them.
func superseded(conns []network.Conn, call network.Conn) []network.Conn {
	return slices.DeleteFunc(conns, func(old network.Conn) bool {
		return call.Stat().Direction != network.DirInbound || call.Stat().Opened.Sub(old.Stat().Opened) < longestDial ||
			isDirect(call) && !isDirect(old) // a punched hole
	})
}

func (h *Host) dial(ctx context.Context, id peer.ID) error {
	ctx, cancel := context.WithTimeout(network.WithAllowLimitedConn(ctx, "relayed nodes"), dialTimeout)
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
	if h.config.Role == "" && !slices.ContainsFunc(h.libp2p.Network().Peers(), h.servesDHT) {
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
	if slices.ContainsFunc(found.Addrs, func(a multiaddr.Multiaddr) bool { return !multiaddr.Contains(tried, a) }) {
		cancel()
		relayed.Wait()
		return true
	}
	relayed.Wait()
	return h.connected(id)
}

// Protect keeps the connection to a node when others are trimmed.
func (h *Host) Protect(node ledger.Identity) { h.libp2p.ConnManager().Protect(peerOf(node), "stornad") }

// Known lists the bootstrap peers and those remembered.
func (h *Host) Known() []ledger.Identity { return h.others(h.known.all()) }

// Named lists the first few bootstrap peers. Unlike the rest, they were chosen by whoever wrote the network file.
func (h *Host) Named() []ledger.Identity {
	nodes := h.others(h.known.bootstrap)
	return nodes[:min(len(nodes), maxNamed)]
}

func (h *Host) others(peers []peer.AddrInfo) (nodes []ledger.Identity) {
	for _, info := range peers {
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
	for _, node := range known {
		if err := h.checkVersion(ctx, node); err != nil {
			return fmt.Errorf("network %q %w: %w", h.genesis.Name, ErrUnreachable, err)
		}
	}
	if h.refusedDates.Load() && ctx.Err() == nil {
		return fmt.Errorf("network %q %w: a peer's certificate is not valid by this machine's clock, which says %s; "+
			"check the clock", h.genesis.Name, ErrUnreachable, units.Date(time.Now()))
	}
	return cmp.Or(ctx.Err(), fmt.Errorf("network %q %w: none of its %d known peers answers; check that it is running, and the bootstrap addresses in network.json",
		h.genesis.Name, ErrUnreachable, len(known)))
}

// MeetNamed dials the named peers, and gives them a few seconds.
func (h *Host) MeetNamed(ctx context.Context) error {
	named := h.Named()
	results, grace := h.startDials(named), time.After(farGrace)
	for range named {
		select {
		case <-results: //nolint:errcheck // one that cannot be reached is not asked
		case <-grace:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// MeetFarPeers dials the named peers, and gives them and the dials that Join left running
// a few seconds, so that the nearest peers are not the only ones.
func (h *Host) MeetFarPeers(ctx context.Context) error {
	h.startDials(h.Named())
	_, err := h.joins.Await(ctx, func(count int) bool { return count == 0 })
	return err
}

// startDials returns a channel that gets one result for each node.
func (h *Host) startDials(nodes []ledger.Identity) <-chan error {
	results := make(chan error, len(nodes))
	for _, node := range nodes {
		ended := sync.OnceFunc(func() { h.joins.Update(func(count int) int { return count - 1 }) })
		h.joins.Update(func(count int) int { return count + 1 })
		if !h.spawn(func() {
			defer time.AfterFunc(farGrace, ended).Stop()
			defer ended()
			results <- h.meet(peerOf(node))
		}) {
			ended()
			results <- ErrUnreachable
		}
	}
	return results
}

// dialAll leaves slow dials to finish in the background.
func (h *Host) dialAll(ctx context.Context, nodes []ledger.Identity) {
	results := h.startDials(nodes)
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

// meet dials a node, and waits until it counts among the peers: one that
// has only just started has not yet said that it serves this network.
func (h *Host) meet(id peer.ID) error {
	if err := h.dial(h.ctx, id); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(network.WithNoDial(network.WithAllowLimitedConn(h.ctx, "relayed nodes"), "just dialled"), startGrace)
	defer cancel()
	for !h.roleOf(id).Valid() {
		if !h.claimedRole(id).Valid() {
			// libp2p asks who a peer is only once for each connection.
			for _, conn := range h.libp2p.Network().ConnsToPeer(id) {
				if conn.Stat().NumStreams == 0 {
					_ = conn.Close()
				}
			}
			return ErrUnreachable
		}
		if h.speaksOtherVersion(id) {
			return ErrUnreachable
		}
		// A stream that the peer accepts is noted in the peerstore.
		probe, err := h.libp2p.NewStream(ctx, id, h.protocol(methodTip.Name))
		if err == nil {
			return probe.Reset()
		}
		if !h.connected(id) || !latest.Sleep(ctx, 50*time.Millisecond) {
			return err
		}
	}
	return nil
}

func (h *Host) remember(peers []Peer) {
	var connected []peer.AddrInfo
	for _, node := range peers[:min(len(peers), maxRemembered)] {
		info := h.libp2p.Peerstore().PeerInfo(peerOf(node.ID))
		// In a fixed order the file changes only when the addresses do.
		slices.SortFunc(info.Addrs, multiaddr.Multiaddr.Compare)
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

// identifier returns the identify service, which every host that libp2p.New makes has.
func (h *Host) identifier() identify.IDService {
	return h.libp2p.(interface{ IDService() identify.IDService }).IDService()
}

// awaitIdentity waits until a connected peer has said what it is.
func (h *Host) awaitIdentity(ctx context.Context, id peer.ID) {
	for _, conn := range h.libp2p.Network().ConnsToPeer(id) {
		select {
		case <-h.identifier().IdentifyWait(conn):
		case <-ctx.Done():
		}
	}
}
