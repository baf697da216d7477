package p2p

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	"github.com/multiformats/go-multiaddr"

	"github.com/storna/storna/ledger"
)

// agentPrefix and the role make up the user agent, which libp2p's identify delivers.
const agentPrefix = "stornad/"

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
		role := h.roleOf(id)
		conns := h.libp2p.Network().ConnsToPeer(id)
		if !ok || !role.Valid() || len(conns) == 0 {
			continue
		}
		peers = append(peers, Peer{
			ID:        identity,
			Role:      role,
			Address:   conns[len(conns)-1].RemoteMultiaddr().String(),
			LatencyMS: h.libp2p.Peerstore().LatencyEWMA(id).Seconds() * 1000,
		})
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

// claimedRole returns the role in a peer's user agent.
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

// remember saves the addresses of connected nodes in the address book.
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
				others := slices.DeleteFunc(info.Addrs, worked.Equal)
				info.Addrs = slices.Insert(others, 0, worked)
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
