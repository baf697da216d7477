package p2p

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
)

func (h *Host) natOptions() []libp2p.Option {
	// This silences AutoNAT, which asks no peer that is behind NAT or known by name. The dial-back decides instead.
	options := []libp2p.Option{libp2p.ForceReachabilityPublic()}
	if h.config.Role == "" {
		// A node would try the address that a client is seen at, and wait for that to fail before it punches.
		return append(options, libp2p.DisableIdentifyAddressDiscovery())
	}
	if h.config.PortMap {
		options = append(options, libp2p.NATPortMap())
	}
	return options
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

// A verdict is what a few peers found. None of them is believed alone where its word would take something away.
type verdict struct {
	Reachability      // direct if any peer got through
	doubted      bool // some peer did not
}

// Reachability returns the last result.
func (h *Host) Reachability() Reachability {
	result := h.reach.Get().Reachability
	if result.State == ReachNone && len(h.reserved.Get()) > 0 {
		result.State = ReachRelayed
	}
	return result
}

// AutoNAT judges only public addresses. This check also covers a LAN, and a wrong --announce.
var methodDialBack = Method[[][]byte, dialBackReply]{
	Name: "dial-back", MaxRequest: 8 << 10, MaxReply: 1 << 10, Timeout: 15 * time.Second, PerPeer: 1, Total: 4, PerSecond: 1,
}

type dialBackReply struct {
	_       struct{} `cbor:",toarray"`
	Reached bool
	SeenAs  string
}

const (
	maxDialBacks = 4
	maxWitnesses = 3
)

// dialBack dials only the IP address that the request came from, so that it
// cannot be aimed at anyone else.
func (h *Host) dialBack(ctx context.Context, from ledger.Identity, addresses [][]byte) (reply dialBackReply, err error) {
	target := peer.AddrInfo{ID: peerOf(from)}
	for _, conn := range h.libp2p.Network().ConnsToPeer(target.ID) {
		if ip, err := manet.ToIP(conn.RemoteMultiaddr()); err == nil && isDirect(conn) {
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
	reply.Reached, err = h.dialAsStranger(ctx, target)
	return reply, err
}

// dialAsStranger uses a new host, which shares no connection or NAT mapping with this one.
func (h *Host) dialAsStranger(ctx context.Context, target peer.AddrInfo) (reached bool, err error) {
	if len(target.Addrs) == 0 {
		return false, nil
	}
	stranger, err := libp2p.New(baseOptions(h.config.Network.transports(false))...)
	if err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	return stranger.Connect(ctx, target) == nil, stranger.Close()
}

// CheckDirect returns an error unless a stranger can dial a connected node, with
// no relay or punched hole. It dials whatever the node advertises, so the node must be trusted.
func (h *Host) CheckDirect(ctx context.Context, node ledger.Identity) error {
	if h.local {
		return nil
	}
	target := h.libp2p.Peerstore().PeerInfo(peerOf(node))
	target.Addrs = slices.DeleteFunc(target.Addrs, isRelayed)
	reached, err := h.dialAsStranger(ctx, target)
	if err != nil || reached {
		return err
	}
	return fmt.Errorf("node %s %w without a relay", node.Short(), ErrUnreachable)
}

func (h *Host) watchReachability() {
	var checked string
	var due time.Time
	for latest.Sleep(h.ctx, h.tick()) {
		addresses := slices.DeleteFunc(h.libp2p.Addrs(), isRelayed)
		outside := slices.ContainsFunc(h.libp2p.Network().Conns(), isOutside)
		state := fmt.Sprint(addresses, outside)
		if state == checked && time.Now().Before(due) {
			continue
		}
		result := h.checkReachability(addresses, h.witnesses(outside))
		if result.State == ReachUnknown {
			continue
		}
		h.reach.Set(result)
		if checked, due = state, time.Now().Add(12*h.tick()); result.State == ReachDirect {
			due = time.Now().Add(15 * time.Minute)
		} else if len(h.reserved.Get()) > 0 { // a relay has few dial-backs for its many nodes
			due = time.Now().Add(5 * time.Minute)
		}
		if h.config.Relay && !h.local && h.isPublic(result) {
			h.startRelaying()
		}
	}
}

// isPublic reports whether a peer outside got through. A caller from outside is as good, for a node that
// means to be called: its peers may lie, or its own machine may resolve its name to a private address.
func (h *Host) isPublic(result verdict) bool {
	if seenAs, err := manet.FromIP(net.ParseIP(result.SeenAs)); err == nil && manet.IsPublicAddr(seenAs) && result.State == ReachDirect {
		return true
	}
	return !h.behindRouter() && slices.ContainsFunc(h.libp2p.Network().Conns(), func(conn network.Conn) bool {
		return isOutside(conn) && conn.Stat().Direction == network.DirInbound
	})
}

// witnesses picks the nodes to ask, the node's own relays first. A neighbour
// on the LAN always gets through, so it counts only if nobody outside is connected.
func (h *Host) witnesses(outside bool) (nodes []ledger.Identity) {
	conns := h.libp2p.Network().Conns()
	rand.Shuffle(len(conns), func(i, j int) { conns[i], conns[j] = conns[j], conns[i] })
	for _, held := range h.reserved.Get() {
		conns = slices.Insert(conns, 0, held.conn)
	}
	for _, conn := range conns {
		node, ok := identityOf(conn.RemotePeer())
		if ok && isDirect(conn) && isOutside(conn) == outside && h.roleOf(conn.RemotePeer()).Valid() && !slices.Contains(nodes, node) {
			if nodes = append(nodes, node); len(nodes) == maxWitnesses {
				break
			}
		}
	}
	if len(nodes) == 0 && outside { // only clients are
		return h.witnesses(false)
	}
	return nodes
}

func (h *Host) checkReachability(advertised []multiaddr.Multiaddr, witnesses []ledger.Identity) verdict {
	var addresses [][]byte
	for _, address := range advertised {
		resolved, _ := madns.Resolve(h.ctx, address) // a name that does not resolve reaches nobody
		for _, r := range resolved[:min(len(resolved), 4)] {
			addresses = append(addresses, r.Bytes())
		}
	}
	result := verdict{Reachability: Reachability{State: ReachUnknown}}
	for _, node := range witnesses {
		reply, err := Call(h.ctx, h, node, methodDialBack, addresses[:min(len(addresses), 32)])
		switch {
		case err != nil:
			result.doubted = result.doubted || h.reservedAt(peerOf(node))
		case !reply.Reached:
			if result.doubted = true; result.State != ReachDirect {
				result.Reachability = Reachability{ReachNone, reply.SeenAs}
			}
		case result.State == ReachDirect:
			return result // two agree
		default:
			if result.Reachability = (Reachability{ReachDirect, reply.SeenAs}); h.local {
				return result
			}
		}
	}
	return result
}

// behindRouter reports whether the node has no public address of its own. A dial-back
// may still get through, since some routers admit any host that the node has spoken to.
func (h *Host) behindRouter() bool {
	own, _ := h.libp2p.Network().InterfaceListenAddresses() // none, if the interfaces cannot be listed
	return !h.local && len(h.config.Announce) == 0 && !slices.ContainsFunc(own, manet.IsPublicAddr)
}

func isDirect(conn network.Conn) bool { return !isRelayed(conn.RemoteMultiaddr()) }

func isOutside(conn network.Conn) bool {
	return isDirect(conn) && manet.IsPublicAddr(conn.RemoteMultiaddr())
}
