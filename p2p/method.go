package p2p

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
)

// A Method is one kind of request: its types, its protocol name and its limits.
type Method[Request, Reply any] struct {
	Name                 string
	MaxRequest, MaxReply int           // bytes
	Timeout              time.Duration // for the server to do its work, and for a silence
	// A server takes PerPeer requests from one peer at a time, Total from all,
	// and PerSecond from one peer. It refuses more as Busy.
	PerPeer, Total, PerSecond int

	bulk bool // see stream
}

// None is the request or reply that carries nothing.
type None struct {
	_ struct{} `cbor:",toarray"`
}

// A Handler serves one request. from is authenticated by the connection.
type Handler[Request, Reply any] func(ctx context.Context, from ledger.Identity, request Request) (Reply, error)

// requestTimeout is how long a server waits for a request to begin.
const requestTimeout = 5 * time.Second

// Handle serves a method to anyone.
func Handle[Request, Reply any](h *Host, m Method[Request, Reply], handler Handler[Request, Reply]) {
	HandleFor(h, m, anyone, handler)
}

func anyone(ledger.Identity) error { return nil }

// HandleFor serves a method to the peers that allow accepts. Others are turned
// away before they can take up any of the method's capacity.
func HandleFor[Request, Reply any](h *Host, m Method[Request, Reply], allow func(ledger.Identity) error,
	handler Handler[Request, Reply],
) {
	serve(h, m, allow, func(ctx context.Context, s *stream, from ledger.Identity, request Request) error {
		ctx, cancel := context.WithTimeout(ctx, m.Timeout)
		defer cancel()
		reply, err := handler(ctx, from, request)
		if err != nil {
			return err
		}
		return send(s, reply, m.MaxReply)
	})
}

// serve reads a method's request and leaves the reply to handler.
func serve[Request, Reply any](h *Host, m Method[Request, Reply], allow func(ledger.Identity) error,
	handler func(context.Context, *stream, ledger.Identity, Request) error,
) {
	gate := &gate{perPeer: m.PerPeer, total: m.Total, perSecond: m.PerSecond, peers: map[ledger.Identity]*visitor{}}
	respond := func(s *stream) error {
		from, ok := identityOf(s.raw.Conn().RemotePeer())
		if !ok {
			return Denied.Errorf("peers must have Ed25519 identities")
		}
		if err := allow(from); err != nil {
			return err
		}
		if !gate.enter(from) {
			return Busy.Errorf("too many %s requests; slow down", m.Name)
		}
		defer gate.leave(from)
		request, err := receive[Request](s, m.MaxRequest)
		if err != nil {
			return err
		}
		s.timeout = m.Timeout
		return handler(h.ctx, s, from, request)
	}
	h.libp2p.SetStreamHandler(h.protocol(m.Name), h.streamHandler(m.bulk, m.MaxRequest+frameHeader, respond))
}

// streamHandler runs respond on each incoming stream, as a task that Close waits for. An error is sent as
// a refusal, after which up to unread bytes of the request are discarded.
func (h *Host) streamHandler(bulk bool, unread int, respond func(*stream) error) network.StreamHandler {
	return func(raw network.Stream) {
		running := h.spawn(func() {
			s := h.wrap(h.ctx, raw, requestTimeout, bulk)
			defer s.close()
			err := respond(s)
			// A node that is stopping has refused nothing.
			if err != nil && h.ctx.Err() == nil {
				s.refuse(err, unread)
			}
		})
		if !running {
			_ = raw.Reset()
		}
	}
}

// Call sends a request and waits for its reply. It backs off and asks again
// while the peer is Busy, for a few seconds.
func Call[Request, Reply any](ctx context.Context, h *Host, to ledger.Identity, m Method[Request, Reply],
	request Request,
) (Reply, error) {
	return retryWhileBusy(ctx, func() (reply Reply, err error) {
		s, err := openStream(ctx, h, to, m)
		if err != nil {
			return reply, err
		}
		defer s.close()
		if m.Name == MethodAnswer.Name {
			release := h.answers.claim()
			defer release()
		}
		return exchange[Request, Reply](s, request, m.MaxRequest, m.MaxReply)
	})
}

// exchange sends a request on an open stream, and reads the reply.
func exchange[Request, Reply any](s *stream, request Request, maxRequest, maxReply int) (reply Reply, err error) {
	sendErr := send(s, request, maxRequest)
	if errors.Is(sendErr, Invalid) {
		return reply, sendErr
	}
	// A peer that refuses stops reading, so a failed write may have a reason waiting.
	if sendErr != nil {
		giveUp := time.AfterFunc(time.Second, s.reset)
		defer giveUp.Stop()
	}
	reply, err = receive[Reply](s, maxReply)
	if isRefusal(err) {
		return reply, err
	}
	return reply, cmp.Or(sendErr, err)
}

// The pause before a Busy peer is asked again doubles from the first until it would exceed the longest.
const (
	firstBusyPause   = 20 * time.Millisecond
	longestBusyPause = 3 * time.Second
)

// retryWhileBusy calls try until it gives anything but Busy, for a few seconds.
func retryWhileBusy[T any](ctx context.Context, try func() (T, error)) (T, error) {
	for pause := firstBusyPause; ; pause *= 2 {
		result, err := try()
		if err == nil {
			return result, nil
		}
		worthRetrying := errors.Is(err, Busy) && pause <= longestBusyPause
		if !worthRetrying || !latest.Sleep(ctx, pause) {
			return result, cmp.Or(ctx.Err(), err)
		}
	}
}
