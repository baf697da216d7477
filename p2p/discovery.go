package p2p

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/discovery/mdns"

	"github.com/storna/storna/internal/digest"
	"github.com/storna/storna/internal/latest"
	"github.com/storna/storna/ledger"
)

const (
	maxFound    = 64 // nodes of one role in one search
	fewPeers    = 4  // below this, a node dials everyone it knows
	republishIn = time.Hour
)

func (h *Host) startDHT() (err error) {
	mode := dht.ModeAutoServer // ModeAuto would never serve on a LAN
	if h.config.Role == "" {
		mode = dht.ModeClient
	}
	options := []dht.Option{dht.Mode(mode), dht.ProtocolPrefix(protocol.ID(h.prefix)), dht.DisableValues()}
	if h.config.Role == "" {
		options = append(options, dht.DisableAutoRefresh())
	}
	table, err := dht.New(h.libp2p, options...)
	if err == nil {
		h.dht = table
	}
	return err
}

func (h *Host) roleKey(role Role) cid.Cid {
	return ledger.CID(digest.Sum("role", []byte(h.prefix+"/"+string(role)))).IPLD()
}

// searchTime bounds a DHT query, which otherwise waits for every dead peer.
func (h *Host) searchTime() time.Duration {
	if h.local {
		return 2500 * time.Millisecond
	}
	return 5 * time.Second
}

// Find searches the DHT for nodes of these roles, and returns all that are then connected.
func (h *Host) Find(ctx context.Context, roles ...Role) []Peer {
	// The routing table admits a peer some time after it connects; a search cannot wait for that.
	for _, node := range h.Peers() {
		id := peerOf(node.ID)
		if serves, _ := h.libp2p.Peerstore().FirstSupportedProtocol(id, protocol.ID(h.prefix+"/kad/1.0.0")); serves != "" {
			_, _ = h.dht.RoutingTable().TryAddPeer(id, true, false)
		}
	}
	search, cancel := context.WithTimeout(ctx, h.searchTime())
	defer cancel()
	dialing, cancelDials := context.WithTimeout(ctx, h.searchTime()*3/2)
	defer cancelDials()
	var group sync.WaitGroup
	for _, role := range roles {
		group.Go(func() {
			for found := range h.dht.FindProvidersAsync(search, h.roleKey(role), maxFound) {
				h.libp2p.Peerstore().AddAddrs(found.ID, found.Addrs, peerstore.TempAddrTTL)
				if node, ok := identityOf(found.ID); ok && node != h.id {
					group.Go(func() { _ = h.Connect(dialing, node) })
				}
			}
		})
	}
	group.Wait()
	// The search dials peers without waiting to learn who they are.
	for _, id := range h.libp2p.Network().Peers() {
		group.Go(func() { h.awaitIdentity(dialing, id) })
	}
	group.Wait()
	return slices.DeleteFunc(h.Peers(), func(p Peer) bool { return !slices.Contains(roles, p.Role) })
}

// Start keeps a node connected and findable until Close.
func (h *Host) Start() error {
	Handle(h, methodDialBack, h.dialBack)
	if h.config.MDNS && !h.local {
		// The name must fit into one DNS label.
		id := h.genesis.ID()
		service := mdns.NewMdnsService(h.libp2p, fmt.Sprintf("_stornad-%x._udp", id[:8]), neighbours{h})
		if err := service.Start(); err != nil {
			return fmt.Errorf("start mDNS: %w", err)
		}
		h.spawn(func() {
			<-h.ctx.Done()
			_ = service.Close()
		})
	}
	h.spawn(h.maintain)
	h.spawn(h.watchReachability)
	return nil
}

type neighbours struct{ *Host }

func (n neighbours) HandlePeerFound(info peer.AddrInfo) {
	n.libp2p.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
	n.spawn(func() { _ = n.dial(n.ctx, info.ID) })
}

// tick is the pace of upkeep: quick on test networks, and never slow.
func (h *Host) tick() time.Duration {
	return min(max(h.genesis.Period()/2, 250*time.Millisecond), 5*time.Second)
}

func (h *Host) maintain() {
	var published string
	var publishedAt, joinedAt time.Time
	for ok := true; ok; ok = latest.Sleep(h.ctx, h.tick()) {
		if peers := len(h.Peers()); peers == 0 || peers < fewPeers && time.Since(joinedAt) > 6*h.tick() {
			_ = h.Join(h.ctx) // status reports a node without peers
			joinedAt = time.Now()
		}
		h.remember()
		// Provider records live in their holders' memory, so a change among the first holders calls for new ones.
		neighbours := h.dht.RoutingTable().Size()
		state := fmt.Sprint(min(neighbours, 20), min(len(h.Peers()), 20), h.Addresses())
		if neighbours > 0 && (state != published || time.Since(publishedAt) > republishIn) {
			ctx, cancel := context.WithTimeout(h.ctx, 4*h.searchTime())
			if h.dht.Provide(ctx, h.roleKey(h.config.Role), true) == nil {
				published, publishedAt = state, time.Now()
			}
			cancel()
		}
	}
}
