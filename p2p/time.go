package p2p

import (
	"context"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/net/gostream"

	"github.com/storna/storna/ledger"
)

// MaxAnswers is the most answers in one request.
const MaxAnswers = 256

// FirstAnswers returns as many of answers as fit into one request.
func FirstAnswers(answers []Answer) []Answer {
	const framing = 64 // of an answer, and of the request
	size := framing
	for i, answer := range answers {
		size += framing + len(answer.Proof)
		if i == MaxAnswers || size > MethodAnswer.MaxRequest {
			return answers[:i]
		}
	}
	return answers
}

// An Answer is a storage node's proof for one deal.
type Answer struct {
	_     struct{} `cbor:",toarray"`
	Deal  ledger.DealID
	Proof []byte
}

// Answers are a storage node's answers for the open slot.
type Answers struct {
	_       struct{} `cbor:",toarray"`
	Slot    uint64
	Answers []Answer
}

// A Rejection says why an answer was not accepted.
type Rejection struct {
	_      struct{} `cbor:",toarray"`
	Deal   ledger.DealID
	Reason string
}

// A Position is where a time node stands.
type Position struct {
	_ struct{} `cbor:",toarray"`
	// Ledger includes slots that are agreed but not yet signed.
	Ledger ledger.Commitment
	Leader bool
}

// The methods that time nodes serve.
var (
	// MethodAnswer delivers answers. Those not rejected are held in memory
	// until the slot is sealed, so they are sent again while it stays open.
	MethodAnswer = Method[Answers, []Rejection]{
		Name: "answer", MaxRequest: 64 << 10, MaxReply: 128 << 10, Timeout: 20 * time.Second,
		PerPeer: 2, Total: 2048, PerSecond: 100,
	}
	// MethodSubmit queues an update, durably, for the open slot.
	MethodSubmit = Method[ledger.Update, Position]{
		Name: "submit", MaxRequest: 16 << 20, MaxReply: 128, Timeout: 20 * time.Second,
		PerPeer: 2, Total: 16, PerSecond: 50,
	}
	// MethodRoster queues the admin's change of time nodes.
	MethodRoster = Method[ledger.Roster, Position]{
		Name: "roster", MaxRequest: 1 << 10, MaxReply: 128, Timeout: 20 * time.Second,
		PerPeer: 1, Total: 4, PerSecond: 10,
	}
	// MethodAmend queues the admin's change of format or work.
	MethodAmend = Method[ledger.Amendment, Position]{
		Name: "amend", MaxRequest: 256, MaxReply: 128, Timeout: 20 * time.Second,
		PerPeer: 1, Total: 4, PerSecond: 50,
	}
	// MethodPosition asks where a time node stands.
	MethodPosition = Method[None, Position]{
		Name: "position", MaxRequest: 1, MaxReply: 128, Timeout: 5 * time.Second,
		PerPeer: 4, Total: 64, PerSecond: 50,
	}
	// MethodApprove asks a fellow time node whether a slot's time agrees with its clock.
	MethodApprove = Method[ledger.Header, None]{
		Name: "approve", MaxRequest: 512, MaxReply: 1, Timeout: 5 * time.Second,
		PerPeer: 8, Total: 72, PerSecond: 100,
	}
	// MethodCosign asks a fellow time node to sign a head, once it has checked and stored the slots.
	MethodCosign = Method[ledger.Commitment, ledger.Cosignature]{
		Name: "cosign", MaxRequest: 64, MaxReply: 128, Timeout: 30 * time.Second,
		PerPeer: 8, Total: 72, PerSecond: 100,
	}
)

// ListenStreams accepts plain streams from the peers that allow accepts, for
// a protocol that brings its own framing and deadlines.
func (h *Host) ListenStreams(name string, allow func(ledger.Identity) bool) (net.Listener, error) {
	listener, err := gostream.Listen(h.libp2p, h.protocol(name))
	if err != nil {
		return nil, err
	}
	return guardedListener{listener, allow}, nil
}

type guardedListener struct {
	net.Listener
	allow func(ledger.Identity) bool
}

func (l guardedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		id, _ := peer.Decode(conn.RemoteAddr().String()) // what does not decode has no identity either
		from, ok := identityOf(id)
		if ok && l.allow(from) {
			return conn, nil
		}
		_ = conn.Close()
	}
}

// DialStream opens a stream to a node's ListenStreams, through a relay if need be.
func (h *Host) DialStream(ctx context.Context, to ledger.Identity, name string) (net.Conn, error) {
	if err := h.Connect(ctx, to); err != nil {
		return nil, err
	}
	return gostream.Dial(allowRelayed(ctx), h.libp2p, peerOf(to), h.protocol(name))
}
