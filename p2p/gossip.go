package p2p

import (
	"context"
	"crypto/sha256"
	"errors"
	"sync/atomic"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/ledger"
)

// Gossip spreads heads. It is only a hint: messages can be dropped without
// notice, so every node also polls.
type Gossip struct {
	topic *pubsub.Topic
	drops dropCounter
}

// JoinGossip passes each validly signed head to heard, which reports whether
// the head is current enough to forward. Invalid ones cost their sender its score.
func (h *Host) JoinGossip(heard func(head *ledger.Head, from ledger.Identity) bool) (*Gossip, error) {
	g := &Gossip{}
	name := string(h.protocol("heads"))
	router, err := pubsub.NewGossipSub(h.ctx, h.libp2p,
		// A head carries its own signatures, and is the same message whoever sends it.
		pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign), pubsub.WithNoAuthor(),
		pubsub.WithMessageIdFn(func(m *pb.Message) string {
			sum := sha256.Sum256(m.GetData())
			return string(sum[:])
		}),
		pubsub.WithFloodPublish(true),
		pubsub.WithPeerScore(scoring(name)),
		pubsub.WithRawTracer(&g.drops),
	)
	if err != nil {
		return nil, err
	}
	validate := func(_ context.Context, sender peer.ID, m *pubsub.Message) pubsub.ValidationResult {
		tip, err := codec.Decode[ledger.Tip](m.GetData())
		if err != nil {
			return pubsub.ValidationReject
		}
		head, err := h.genesis.VerifyTip(tip)
		if errors.Is(err, codec.ErrNewer) {
			return pubsub.ValidationIgnore // the poll finds it too, and stops the node
		}
		if err != nil {
			return pubsub.ValidationReject
		}
		from, _ := identityOf(sender)
		current := heard(head, from)
		if !current {
			return pubsub.ValidationIgnore
		}
		return pubsub.ValidationAccept
	}
	if err := router.RegisterTopicValidator(name, validate); err != nil {
		return nil, err
	}
	g.topic, err = router.Join(name)
	if err != nil {
		return nil, err
	}
	// The validator has delivered the head, so no subscription queue can overflow.
	_, err = g.topic.Relay()
	return g, err
}

// Publish sends a head to every peer in the topic.
func (g *Gossip) Publish(ctx context.Context, head *ledger.Head) error {
	return g.topic.Publish(ctx, codec.Encode(head.Tip))
}

// Drops counts the messages that a full queue has lost.
func (g *Gossip) Drops() uint64 { return g.drops.Load() }

// scoring graylists a peer after two invalid heads, for some hours. It does
// not score delivery rates: at one message a slot they say nothing.
func scoring(topic string) (*pubsub.PeerScoreParams, *pubsub.PeerScoreThresholds) {
	decay := pubsub.ScoreParameterDecay(12 * time.Hour)
	return &pubsub.PeerScoreParams{
			SkipAtomicValidation: true,
			Topics: map[string]*pubsub.TopicScoreParams{topic: {
				SkipAtomicValidation:           true,
				TopicWeight:                    1,
				TimeInMeshWeight:               0.01,
				TimeInMeshQuantum:              time.Minute,
				TimeInMeshCap:                  600,
				InvalidMessageDeliveriesWeight: -100,
				InvalidMessageDeliveriesDecay:  decay,
			}},
			AppSpecificScore:          func(peer.ID) float64 { return 0 },
			BehaviourPenaltyWeight:    -1,
			BehaviourPenaltyThreshold: 10,
			BehaviourPenaltyDecay:     pubsub.ScoreParameterDecay(time.Hour),
			DecayInterval:             pubsub.DefaultDecayInterval,
			DecayToZero:               pubsub.DefaultDecayToZero,
			RetainScore:               6 * time.Hour,
		}, &pubsub.PeerScoreThresholds{
			GossipThreshold: -50, PublishThreshold: -150, GraylistThreshold: -300,
			AcceptPXThreshold: 100, OpportunisticGraftThreshold: 1,
		}
}

// A dropCounter is a pubsub.RawTracer that counts only losses.
type dropCounter struct{ atomic.Uint64 }

func (d *dropCounter) DropRPC(*pubsub.RPC, peer.ID) { d.Add(1) }

func (d *dropCounter) UndeliverableMessage(*pubsub.Message) { d.Add(1) }

func (d *dropCounter) RejectMessage(_ *pubsub.Message, reason string) {
	if reason == pubsub.RejectValidationQueueFull || reason == pubsub.RejectValidationThrottled {
		d.Add(1)
	}
}

func (*dropCounter) OnNewOutboundStream(peer.ID, protocol.ID)             {}
func (*dropCounter) OnClosedOutboundStream(peer.ID)                       {}
func (*dropCounter) Join(string)                                          {}
func (*dropCounter) Leave(string)                                         {}
func (*dropCounter) Graft(peer.ID, string)                                {}
func (*dropCounter) Prune(peer.ID, string)                                {}
func (*dropCounter) ValidateMessage(*pubsub.Message)                      {}
func (*dropCounter) DeliverMessage(*pubsub.Message)                       {}
func (*dropCounter) DuplicateMessage(*pubsub.Message)                     {}
func (*dropCounter) ThrottlePeer(peer.ID)                                 {}
func (*dropCounter) RecvRPC(*pubsub.RPC)                                  {}
func (*dropCounter) SendRPC(*pubsub.RPC, peer.ID)                         {}
func (*dropCounter) SendRPCCompleted(*pubsub.RPC, peer.ID, time.Duration) {}
