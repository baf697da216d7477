package p2p

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/storna/storna/ledger"
)

// AutoNAT judges only public addresses. This check also covers a LAN, and a wrong --announce.
var methodDialBack = Method[[][]byte, dialBackReply]{
	Name: "dial-back", MaxRequest: 8 << 10, MaxReply: 1 << 10, Timeout: 15 * time.Second,
	PerPeer: 1, Total: 4, PerSecond: 1,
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
