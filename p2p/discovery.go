package p2p

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/discovery/mdns"

	"github.com/storna/storna/internal/plumbing/digest"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
)

const (
	maxFound    = 64 // nodes of one role in one search
	fewPeers    = 4  // below this, a node dials everyone it knows
	bucketSize  = 20 // the DHT's, and so how many nodes hold a provider record
	republishIn = time.Hour
)

func (h *Host) startDHT() error {
	options := []dht.Option{dht.ProtocolPrefix(protocol.ID(h.prefix)), dht.DisableValues()}
	if h.isClient() {
		options = append(options, dht.Mode(dht.ModeClient), dht.DisableAutoRefresh())
	} else {
		options = append(options, dht.Mode(dht.ModeAutoServer)) // ModeAuto would never serve on a LAN
	}
	table, err := dht.New(h.libp2p, options...)
	if err != nil {
		return err
	}
	h.dht = table
	return nil
}

// roleKey is the DHT key that the nodes of a role provide.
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

func (h *Host) servesDHT(id peer.ID) bool { return h.serves(id, protocol.ID(h.prefix+"/kad/1.0.0")) }

// seedDHT fills a small routing table from the connected nodes. The table admits a peer some time
// after it connects, and is slow to take back those that it dropped while the link was down.
func (h *Host) seedDHT() {
	table := h.dht.RoutingTable()
	if table.Size() >= bucketSize {
		return
	}
	for _, id := range h.libp2p.Network().Peers() {
		if h.servesDHT(id) && h.libp2p.Network().Connectedness(id) == network.Connected {
			_, _ = table.TryAddPeer(id, true, false)
		}
	}
}

// Find searches the DHT for nodes of these roles, and returns all that are then connected.
func (h *Host) Find(ctx context.Context, roles ...Role) []Peer {
	h.seedDHT()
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
		h.awaitIdentity(dialing, id)
	}
	return slices.DeleteFunc(h.Peers(), func(p Peer) bool { return !slices.Contains(roles, p.Role) })
}

// Start keeps a node connected and findable until Close.
func (h *Host) Start() error {
	Handle(h, methodDialBack, h.dialBack)
	if h.config.MDNS && !h.local {
		if err := h.startMDNS(); err != nil {
			return fmt.Errorf("start mDNS: %w", err)
		}
	}
	h.reach.Set(verdict{Reachability: Reachability{State: ReachUnknown}})
	if !h.local {
		reachability, err := h.libp2p.EventBus().Emitter(new(event.EvtLocalReachabilityChanged))
		if err != nil {
			return err
		}
		h.spawn(func() { h.keepRelays(reachability) })
		h.spawn(h.puncher.retry)
	}
	h.spawn(h.maintain)
	h.spawn(h.watchReachability)
	h.started.Set(true)
	return nil
}

func (h *Host) startMDNS() error {
	// The name must fit into one DNS label.
	id := h.genesis.ID()
	service := mdns.NewMdnsService(h.libp2p, fmt.Sprintf("_stornad-%x._udp", id[:8]), neighbours{h})
	if err := service.Start(); err != nil {
		return err
	}
	h.spawn(func() {
		<-h.ctx.Done()
		_ = service.Close()
	})
	return nil
}

// neighbours dials the peers that mDNS finds.
type neighbours struct{ *Host }

func (n neighbours) HandlePeerFound(info peer.AddrInfo) {
	n.libp2p.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
	n.spawn(func() { _ = n.dial(n.ctx, info.ID) })
}

// tick is the pace of upkeep: quick on test networks, and never slow.
func (h *Host) tick() time.Duration {
	return min(max(h.genesis.Period()/2, 250*time.Millisecond), 5*time.Second)
}

// maintain keeps a node connected, its address book current, and its provider record published.
func (h *Host) maintain() {
	var record providerRecord
	var joinedAt time.Time
	var warned bool
	for ok := true; ok; ok = latest.Sleep(h.ctx, h.tick()) {
		peers := h.Peers()
		wantsMore := len(peers) < fewPeers && time.Since(joinedAt) > 6*h.tick()
		if len(peers) == 0 || wantsMore {
			err := h.Join(h.ctx)
			// Status reports a node without peers, but not this reason.
			mismatch, found := errors.AsType[*VersionError](err)
			if found && !warned {
				h.config.Log.Warn("cannot join the network", "error", mismatch)
			}
			warned = found
			peers = h.Peers()
			joinedAt = time.Now()
		}
		h.remember(peers)
		if h.dht.RoutingTable().Size() == 0 {
			h.seedDHT()
		}
		record = h.republish(record, len(peers))
	}
}

// A providerRecord says when a node last published its role in the DHT. The zero value is none.
type providerRecord struct {
	state       string // the node's holders, peers and addresses at that time
	publishedAt time.Time
}

// republish publishes the node's role if the last record is old, or was made in another state.
func (h *Host) republish(last providerRecord, peers int) providerRecord {
	state := fmt.Sprint(h.holders(), min(peers, bucketSize), h.Addresses())
	if state != last.state {
		last = providerRecord{} // a state that comes back needs new records too
	}
	current := last.state != "" && time.Since(last.publishedAt) <= republishIn
	if current || h.dht.RoutingTable().Size() == 0 {
		return last
	}
	ctx, cancel := context.WithTimeout(h.ctx, 4*h.searchTime())
	defer cancel()
	if err := h.dht.Provide(ctx, h.roleKey(h.config.Role), true); err != nil {
		return last
	}
	return providerRecord{state: state, publishedAt: time.Now()}
}

// holders names the connections to those who keep the node's provider record, while they are few.
// Records live in their memory, so a new holder, or one that may have restarted, calls for new ones.
func (h *Host) holders() (conns []string) {
	if table := h.dht.RoutingTable(); table.Size() < bucketSize {
		for _, id := range table.ListPeers() {
			for _, conn := range h.libp2p.Network().ConnsToPeer(id) {
				conns = append(conns, conn.ID())
			}
		}
	}
	slices.Sort(conns)
	return conns
}
