package p2p

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
)

const (
	joinDials = 32 // at once
	maxNamed  = 8
	// joinGrace is how long other peers get once one has answered.
	joinGrace = 300 * time.Millisecond
	// farGrace is enough for a handshake with the other side of the world.
	farGrace = 3 * time.Second
	// startGrace is how long a node that has answered gets to begin serving.
	startGrace = 5 * time.Second
)

// Known lists the bootstrap peers and those remembered.
func (h *Host) Known() []ledger.Identity { return h.others(h.known.all()) }

// Named lists the first few bootstrap peers. Unlike the rest, they were chosen by whoever wrote the network file.
func (h *Host) Named() []ledger.Identity {
	nodes := h.others(h.known.bootstrap)
	return nodes[:min(len(nodes), maxNamed)]
}

// others returns the identities of peers, each once, without the host's own.
func (h *Host) others(peers []peer.AddrInfo) (nodes []ledger.Identity) {
	for _, info := range peers {
		node, ok := identityOf(info.ID)
		if ok && node != h.id && !slices.Contains(nodes, node) {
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
		h.dialAll(ctx, nodes)
		if len(h.Peers()) > 0 {
			return nil
		}
	}
	if len(h.Peers()) > 0 {
		return nil
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("network %q %w: %w", h.genesis.Name, ErrUnreachable, h.whyAlone(ctx, known))
}

// whyAlone says why none of the known nodes has become a peer.
func (h *Host) whyAlone(ctx context.Context, known []ledger.Identity) error {
	for _, node := range known {
		if err := h.checkVersion(ctx, node); err != nil {
			return err
		}
	}
	if h.refusedDates.Load() {
		return fmt.Errorf("a peer's certificate is not valid by this machine's clock, which says %s; check the clock",
			units.Date(time.Now()))
	}
	return fmt.Errorf("none of its %d known peers answers; "+
		"check that it is running, and the bootstrap addresses in network.json", len(known))
}

// MeetNamed dials the named peers, and gives them a few seconds.
func (h *Host) MeetNamed(ctx context.Context) error {
	named := h.Named()
	results := h.startDials(named)
	grace := time.After(farGrace)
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

// startDials meets nodes in the background, and returns a channel that gets one result for each.
// Each dial counts in h.joins until it ends, or for farGrace.
func (h *Host) startDials(nodes []ledger.Identity) <-chan error {
	results := make(chan error, len(nodes))
	for _, node := range nodes {
		h.joins.Update(func(count int) int { return count + 1 })
		ended := sync.OnceFunc(func() {
			h.joins.Update(func(count int) int { return count - 1 })
		})
		running := h.spawn(func() {
			grace := time.AfterFunc(farGrace, ended)
			defer grace.Stop()
			defer ended()
			results <- h.meet(peerOf(node))
		})
		if !running {
			ended()
			results <- ErrUnreachable
		}
	}
	return results
}

// dialAll meets nodes, and returns joinGrace after the first has answered. Slow dials finish in the background.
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
	ctx, cancel := context.WithTimeout(network.WithNoDial(allowRelayed(h.ctx), "just dialled"), startGrace)
	defer cancel()
	for !h.roleOf(id).Valid() {
		if !h.claimedRole(id).Valid() {
			// libp2p asks who a peer is only once for each connection.
			h.closeIdleConns(id)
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

func (h *Host) closeIdleConns(id peer.ID) {
	for _, conn := range h.libp2p.Network().ConnsToPeer(id) {
		if conn.Stat().NumStreams == 0 {
			_ = conn.Close()
		}
	}
}
