package p2p

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/autorelay"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/storna/storna/internal/latest"
	"github.com/storna/storna/ledger"
)

// A relayed connection carries chunks when hole punching fails, so it gets
// far more than libp2p's 128 KiB. A transfer that outlasts one is run again.
var relayLimit = relay.RelayLimit{Duration: time.Hour, Data: 4 << 30}

func (h *Host) natOptions() []libp2p.Option {
	options := []libp2p.Option{libp2p.EnableRelay(), libp2p.EnableHolePunching()}
	if h.config.Role == "" {
		return options
	}
	options = append(options, libp2p.EnableNATService(), libp2p.EnableAutoRelayWithPeerSource(h.relayCandidates,
		autorelay.WithMinCandidates(1), autorelay.WithBootDelay(0), autorelay.WithMinInterval(5*time.Second), autorelay.WithBackoff(time.Minute)))
	if h.config.Relay {
		resources := relay.DefaultResources()
		resources.Limit, resources.BufferSize = &relayLimit, 32<<10
		options = append(options, libp2p.EnableRelayService(relay.WithResources(resources)))
	}
	if h.config.PortMap {
		options = append(options, libp2p.NATPortMap())
	}
	return options
}

func (h *Host) relayCandidates(_ context.Context, count int) <-chan peer.AddrInfo {
	candidates := make(chan peer.AddrInfo, count)
	defer close(candidates)
	// libp2p may ask before the host is whole.
	if h.reach.Get().State == "" {
		return candidates
	}
	for _, node := range h.Peers() {
		if len(candidates) < count {
			candidates <- h.libp2p.Peerstore().PeerInfo(peerOf(node.ID))
		}
	}
	return candidates
}

// ReachState says how others can reach a node.
type ReachState string

// The states of reachability.
const (
	ReachUnknown ReachState = "unknown" // no peer has checked yet
	ReachDirect  ReachState = "direct"
	ReachRelayed ReachState = "relayed" // only through a relay or a punched hole
	ReachNone    ReachState = "unreachable"
)

// Reachability is the result of asking a peer to dial the node's addresses.
type Reachability struct {
	State ReachState `json:"state"`
	// SeenAs is the IP address that the peer saw the request come from.
	SeenAs string `json:"seen_as,omitempty"`
}

// Reachability returns the last result.
func (h *Host) Reachability() Reachability { return h.reach.Get() }

// AutoNAT judges only public addresses. This check also covers a LAN, and a wrong --announce.
var methodDialBack = Method[[][]byte, dialBackReply]{
	Name: "dial-back", MaxRequest: 8 << 10, MaxReply: 1 << 10, Timeout: 15 * time.Second, PerPeer: 1, Total: 4, PerSecond: 1,
}

type dialBackReply struct {
	_       struct{} `cbor:",toarray"`
	Reached bool
	SeenAs  string
}

const maxDialBacks = 4

// dialBack dials only the IP address that the request came from, so that it
// cannot be aimed at anyone else.
func (h *Host) dialBack(ctx context.Context, from ledger.Identity, addresses [][]byte) (reply dialBackReply, err error) {
	target := peer.AddrInfo{ID: peerOf(from)}
	for _, conn := range h.libp2p.Network().ConnsToPeer(target.ID) {
		if ip, err := manet.ToIP(conn.RemoteMultiaddr()); err == nil && !isRelayed(conn.RemoteMultiaddr()) {
			reply.SeenAs = ip.String()
		}
	}
	if reply.SeenAs == "" {
		return reply, errors.New("a relayed peer cannot be dialled back")
	}
	for _, raw := range addresses {
		address, err := multiaddr.NewMultiaddrBytes(raw)
		if err != nil || isRelayed(address) || len(target.Addrs) == maxDialBacks {
			continue
		}
		if ip, err := manet.ToIP(address); err == nil && ip.String() == reply.SeenAs {
			target.Addrs = append(target.Addrs, address)
		}
	}
	if len(target.Addrs) == 0 {
		return reply, nil
	}
	// A new host shares no connection or NAT mapping with this one.
	stranger, err := libp2p.New(baseOptions()...)
	if err != nil {
		return reply, err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	reply.Reached = stranger.Connect(ctx, target) == nil
	return reply, stranger.Close()
}

func (h *Host) watchReachability() {
	h.reach.Set(Reachability{State: ReachUnknown})
	var checked []string
	var due time.Time
	for latest.Sleep(h.ctx, h.tick()) {
		addresses := h.Addresses()
		if slices.Equal(addresses, checked) && time.Now().Before(due) {
			continue
		}
		if result := h.checkReachability(); result.State != ReachUnknown {
			h.reach.Set(result)
			if checked, due = addresses, time.Now().Add(time.Minute); result.State == ReachDirect {
				due = time.Now().Add(15 * time.Minute)
			}
		}
	}
}

func (h *Host) checkReachability() Reachability {
	var addresses [][]byte
	for _, address := range h.libp2p.Addrs() {
		resolved, _ := madns.Resolve(h.ctx, address) // a name that does not resolve reaches nobody
		for _, r := range resolved[:min(len(resolved), 4)] {
			addresses = append(addresses, r.Bytes())
		}
	}
	result := Reachability{State: ReachUnknown}
	peers := h.Peers()
	for _, node := range peers[:min(len(peers), 3)] {
		reply, err := Call(h.ctx, h, node.ID, methodDialBack, addresses[:min(len(addresses), 32)])
		switch {
		case err != nil:
		case reply.Reached:
			return Reachability{ReachDirect, reply.SeenAs}
		case slices.ContainsFunc(h.libp2p.Addrs(), isRelayed):
			result = Reachability{ReachRelayed, reply.SeenAs}
		default:
			result = Reachability{ReachNone, reply.SeenAs}
		}
	}
	return result
}
