package client

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/storna/storna/internal/plumbing/evidence"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

const maxGatewayReply = ledger.MaxClaimBytes + 1<<20

// A gateway is a node's HTTP API as an audit.Peer. It is trusted no more than any other.
type gateway struct {
	node           evidence.Node
	http           *http.Client
	sent, received atomic.Uint64
}

func newGateway(address string) (*gateway, error) {
	base, err := evidence.ParseURL(address)
	if err != nil {
		return nil, err
	}
	g := &gateway{http: &http.Client{
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSHandshakeTimeout: 20 * time.Second},
		// A gateway must not be able to aim its clients' requests elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	g.node = evidence.Node{Base: base, Post: g.post}
	return g, nil
}

func (g *gateway) Tip(ctx context.Context) (ledger.Tip, error) {
	return evidence.Ask[ledger.Tip](ctx, g.node, "tip", p2p.None{})
}

func (g *gateway) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	return evidence.Ask[ledger.Claim](ctx, g.node, "claim", request)
}

func (g *gateway) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	return evidence.Ask[ledger.Openings](ctx, g.node, "open", query)
}

func (g *gateway) post(ctx context.Context, url string, body []byte) (status int, reply []byte, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stall := time.AfterFunc(evidence.Stall, func() { cancel(os.ErrDeadlineExceeded) })
	defer stall.Stop()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	request.Header.Set("Content-Type", evidence.ContentType)
	response, err := g.http.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	var received bytes.Buffer
	for rest := io.LimitReader(response.Body, maxGatewayReply); err == nil; stall.Reset(evidence.Stall) {
		_, err = io.CopyN(&received, rest, evidence.Step)
	}
	g.sent.Add(uint64(len(body)))
	g.received.Add(uint64(received.Len()))
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return response.StatusCode, received.Bytes(), err
}
