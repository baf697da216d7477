package p2p

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/multiformats/go-multiaddr"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
)

const (
	maxRelays         = 2
	addressesPerRelay = 3
	renewIn           = 10 * time.Minute // a reservation lasts an hour
	relayTag          = "stornad-relay"
)

// A reservation is a relay's promise to pass on calls. It ends with its connection.
type reservation struct {
	conn           network.Conn
	addresses      []multiaddr.Multiaddr
	renew, expires time.Time
}

// keepRelays holds reservations while the node may need them. libp2p's AutoRelay
// would also withdraw the node's public addresses, and is slow to return to a relay.
func (h *Host) keepRelays(reachability event.Emitter) {
	defer reachability.Close()
	shunned := map[network.Conn]time.Time{} // when each last failed to give a reservation
	var lost []ledger.Identity              // the last few relays whose reservations have ended
	var told event.EvtLocalReachabilityChanged
	var toldOf []multiaddr.Multiaddr
	var soughtAt time.Time
	for ok := true; ok; ok = latest.Sleep(h.ctx, h.tick()) {
		verdict := h.reach.Get()
		needed := verdict.doubted || h.behindRouter()
		for _, held := range h.reserved.Get() {
			if !needed || held.conn.IsClosed() || time.Now().After(held.expires) {
				h.release(held.conn.RemotePeer())
				relay, _ := identityOf(held.conn.RemotePeer())
				lost = append(lost[max(0, len(lost)-maxRelays):], relay)
			}
		}
		if needed {
			maps.DeleteFunc(shunned, func(_ network.Conn, since time.Time) bool { return time.Since(since) > 6*h.tick() })
			h.reserveSome(shunned)
		}
		// The event sets the DHT's mode, and makes libp2p tell peers the addresses at once.
		now := event.EvtLocalReachabilityChanged{Reachability: h.dhtReachability()}
		addresses := h.relayAddresses()
		if now != told || !slices.EqualFunc(addresses, toldOf, multiaddr.Multiaddr.Equal) {
			told, toldOf = now, addresses
			_ = reachability.Emit(now) // fails only once closed
		}
		if needed && len(addresses) == 0 && (len(lost) > 0 || verdict.State == ReachNone) {
			h.dialAll(h.ctx, lost)
			if time.Since(soughtAt) > 12*h.tick() {
				_ = h.Join(h.ctx) // status reports a node without peers
				soughtAt = time.Now()
			}
		}
	}
}

// dhtReachability keeps a node that others cannot dial out of their routing tables,
// where every search would wait for it. On a LAN, or as a bootstrap peer, a node serves from the start.
func (h *Host) dhtReachability() network.Reachability {
	if h.reach.Get().State == ReachDirect {
		return network.ReachabilityPublic
	}
	if len(h.reserved.Get()) > 0 {
		return network.ReachabilityPrivate
	}
	if h.behindRouter() && h.known.leadsOutside(h.libp2p.ID()) {
		return network.ReachabilityPrivate
	}
	return network.ReachabilityPublic
}

// reserveSome renews the reservations that are due, and makes those that are missing.
func (h *Host) reserveSome(shunned map[network.Conn]time.Time) {
	try := func(conn network.Conn) {
		if _, failed := shunned[conn]; failed {
			return
		}
		if err := h.reserve(conn); err != nil {
			h.config.Log.Debug("no reservation", "relay", conn.RemotePeer(), "error", err)
			shunned[conn] = time.Now()
		}
	}
	for _, held := range h.reserved.Get() {
		if time.Now().After(held.renew) {
			try(held.conn)
		}
	}
	if len(h.reserved.Get()) == maxRelays {
		return
	}
	for _, conn := range h.connectedRelays() {
		if len(h.reserved.Get()) < maxRelays && !h.reservedAt(conn.RemotePeer()) {
			try(conn)
		}
	}
}

// connectedRelays lists, in random order, the relays that the host has dialled at a public address.
func (h *Host) connectedRelays() []network.Conn {
	var conns []network.Conn
	for _, conn := range h.libp2p.Network().Conns() {
		id := conn.RemotePeer()
		dialledOutside := conn.Stat().Direction == network.DirOutbound && isOutside(conn)
		if dialledOutside && h.serves(id, proto.ProtoIDv2Hop) && h.roleOf(id).Valid() {
			conns = append(conns, conn)
		}
	}
	rand.Shuffle(len(conns), func(i, j int) { conns[i], conns[j] = conns[j], conns[i] })
	return conns
}

func (h *Host) reserve(conn network.Conn) error {
	ctx := network.WithNoDial(h.ctx, "a reservation belongs to its connection")
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	relay := conn.RemotePeer()
	granted, err := circuit.Reserve(ctx, h.libp2p, peer.AddrInfo{ID: relay})
	if err != nil {
		return err
	}
	renew := time.Now().Add(min(renewIn, time.Until(granted.Expiration)/2))
	held := reservation{conn: conn, expires: granted.Expiration, renew: renew}
	// The address that has worked comes first; the others are the relay's own word.
	held.addresses = append(held.addresses, through(relay, conn.RemoteMultiaddr()))
	for _, address := range granted.Addrs {
		address, _ = peer.SplitAddr(address)
		if isPublicAndDirect(address) && !address.Equal(conn.RemoteMultiaddr()) && len(held.addresses) < addressesPerRelay {
			held.addresses = append(held.addresses, through(relay, address))
		}
	}
	h.libp2p.ConnManager().Protect(relay, relayTag)
	h.reserved.Update(func(all []reservation) []reservation { return append(without(all, relay), held) })
	return nil
}

func (h *Host) release(relay peer.ID) {
	h.libp2p.ConnManager().Unprotect(relay, relayTag)
	h.reserved.Update(func(all []reservation) []reservation { return without(all, relay) })
}

func without(all []reservation, relay peer.ID) []reservation {
	return slices.DeleteFunc(slices.Clone(all), func(r reservation) bool { return r.conn.RemotePeer() == relay })
}

func (h *Host) reservedAt(relay peer.ID) bool {
	return slices.ContainsFunc(h.reserved.Get(), func(r reservation) bool { return r.conn.RemotePeer() == relay })
}

func (h *Host) relayAddresses() (addresses []multiaddr.Multiaddr) {
	for _, held := range h.reserved.Get() {
		addresses = append(addresses, held.addresses...)
	}
	return addresses
}

// through returns the address of whoever has a reservation at a relay.
func through(relay peer.ID, address multiaddr.Multiaddr) multiaddr.Multiaddr {
	return address.Encapsulate(multiaddr.StringCast("/p2p/" + relay.String() + "/p2p-circuit"))
}

// relayOf returns the relay in an address, or nothing.
func relayOf(address multiaddr.Multiaddr) peer.ID {
	before, _ := multiaddr.SplitFunc(address, func(c multiaddr.Component) bool { return c.Code() == multiaddr.P_CIRCUIT })
	_, relay := peer.SplitAddr(before)
	return relay
}
