package p2p

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/multiformats/go-multiaddr"
)

// Limits on what a node relays for others.
const (
	maxReservations = 512 // under trimTo, so that trimming finds enough others to cut
	circuitsPerPeer = 256 // half of the peer's streams
	maxCircuits     = 2048
	circuitBuffer   = 32 << 10 // each way
)

// A relayed connection carries chunks when hole punching fails, so it gets far more than libp2p's 128 KiB.
var relayLimit = relay.RelayLimit{Duration: time.Hour, Data: 4 << 30}

// startRelaying serves until Close, whatever later dial-backs say: others depend
// on it by then, and a node that nobody can dial gets no reservations anyway.
func (h *Host) startRelaying() {
	if h.relaying {
		return
	}
	resources := relay.DefaultResources()
	resources.Limit = &relayLimit
	resources.BufferSize = circuitBuffer
	resources.MaxCircuits = circuitsPerPeer
	resources.MaxReservations = maxReservations
	resources.MaxReservationsPerASN = maxReservations / 2
	resources.MaxReservationsPerIP = connectionsPerIP
	access := callersOnly{h.libp2p.Network()}
	service, err := relay.New(pacedHost{h.libp2p, h}, relay.WithResources(resources), relay.WithACL(access))
	if err != nil {
		h.config.Log.Warn("cannot relay for nodes behind NAT", "error", err)
		return
	}
	h.relaying = true
	running := h.spawn(func() {
		<-h.ctx.Done()
		_ = service.Close()
	})
	if !running {
		_ = service.Close()
	}
}

// callersOnly gives reservations to peers that have dialled the relay, which shows that others can.
type callersOnly struct{ network network.Network }

func (c callersOnly) AllowReserve(id peer.ID, _ multiaddr.Multiaddr) bool {
	return slices.ContainsFunc(c.network.ConnsToPeer(id), func(conn network.Conn) bool {
		return isDirect(conn) && conn.Stat().Direction == network.DirInbound
	})
}

func (callersOnly) AllowConnect(peer.ID, multiaddr.Multiaddr, peer.ID) bool { return true }

// A pacedHost holds what the relay passes on to the node's rates.
type pacedHost struct {
	host.Host
	node *Host
}

func (h pacedHost) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s network.Stream) { handler(pacedStream{s, h.node}) })
}

func (h pacedHost) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	s, err := h.Host.NewStream(ctx, to, ids...)
	if err != nil {
		return nil, err
	}
	return pacedStream{s, h.node}, nil
}

type pacedStream struct {
	network.Stream
	node *Host
}

// Write counts both ways, since each byte that goes out has come in.
func (s pacedStream) Write(data []byte) (written int, err error) {
	err = s.node.download.each(s.node.ctx, data, func(piece []byte) error {
		return s.node.upload.each(s.node.ctx, piece, func(piece []byte) error {
			n, err := s.Stream.Write(piece)
			written += n
			return err
		})
	})
	return written, err
}
