package p2p

import (
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
)

func (h *Host) natOptions() []libp2p.Option {
	// This silences AutoNAT, which asks no peer that is behind NAT or known by name. The dial-back decides instead.
	options := []libp2p.Option{libp2p.ForceReachabilityPublic()}
	if h.isClient() {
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

// watchReachability has peers dial the node back whenever its addresses change, and again from time to time.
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
		checked = state
		due = time.Now().Add(h.recheckIn(result))
		if h.config.Relay && !h.local && h.isPublic(result) {
			h.startRelaying()
		}
	}
}

// recheckIn returns how long a verdict is good for.
func (h *Host) recheckIn(result verdict) time.Duration {
	switch {
	case result.State == ReachDirect:
		return 15 * time.Minute
	case len(h.reserved.Get()) > 0: // a relay has few dial-backs for its many nodes
		return 5 * time.Minute
	}
	return 12 * h.tick()
}

// isPublic reports whether a peer outside got through. A caller from outside is as good, for a node that
// means to be called: its peers may lie, or its own machine may resolve its name to a private address.
func (h *Host) isPublic(result verdict) bool {
	seenAs, err := manet.FromIP(net.ParseIP(result.SeenAs))
	if err == nil && manet.IsPublicAddr(seenAs) && result.State == ReachDirect {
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
		onRightSide := isDirect(conn) && isOutside(conn) == outside
		if !ok || !onRightSide || !h.roleOf(conn.RemotePeer()).Valid() || slices.Contains(nodes, node) {
			continue
		}
		nodes = append(nodes, node)
		if len(nodes) == maxWitnesses {
			break
		}
	}
	if len(nodes) == 0 && outside { // those outside are all clients
		return h.witnesses(false)
	}
	return nodes
}

// checkReachability asks the witnesses in turn to dial the node, until two have got through.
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
			result.doubted = true
			if result.State != ReachDirect {
				result.Reachability = Reachability{ReachNone, reply.SeenAs}
			}
		case result.State == ReachDirect:
			return result // two agree
		default:
			result.Reachability = Reachability{ReachDirect, reply.SeenAs}
			if h.local {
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

func isPublicAndDirect(address multiaddr.Multiaddr) bool {
	return manet.IsPublicAddr(address) && !isRelayed(address)
}
