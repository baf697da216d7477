//go:build js

package main

import (
	"context"

	"github.com/storna/storna/internal/plumbing/evidence"
	"github.com/storna/storna/ledger"
)

// A node is an audit.Peer that the browser reaches.
type node struct {
	evidence.Node
	received uint64
}

func newNode(address string) (*node, error) {
	base, err := evidence.ParseURL(address)
	n := &node{}
	n.Base, n.Post = base, n.post
	return n, err
}

func (n *node) Tip(ctx context.Context) (ledger.Tip, error) {
	type none struct {
		_ struct{} `cbor:",toarray"`
	}
	return evidence.Ask[ledger.Tip](ctx, n.Node, "tip", none{})
}

func (n *node) Claim(ctx context.Context, request ledger.ClaimRequest) (ledger.Claim, error) {
	return evidence.Ask[ledger.Claim](ctx, n.Node, "claim", request)
}

func (n *node) Open(ctx context.Context, query ledger.Query) (ledger.Openings, error) {
	return evidence.Ask[ledger.Openings](ctx, n.Node, "open", query)
}

func (n *node) post(_ context.Context, url string, body []byte) (int, []byte, error) {
	response, err := await(host.Call("post", url, arrayOf(body), toJS(struct {
		Headers map[string]string `json:"headers"`
		Limit   int               `json:"limit"`
		Step    int               `json:"step"`
		StallMS int64             `json:"stallMS"`
	}{
		map[string]string{"Content-Type": evidence.ContentType},
		ledger.MaxClaimBytes + 1<<20, evidence.Step, evidence.Stall.Milliseconds(),
	})))
	if err != nil {
		return 0, nil, err
	}
	reply := bytesOf(response.Get("bytes"))
	n.received += uint64(len(reply))
	return response.Get("status").Int(), reply, nil
}
