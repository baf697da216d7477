// Package evidence asks a node's HTTP API for evidence, whatever carries the requests: Go's client, or a browser.
package evidence

import (
	"context"
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
)

// The routes' place, and the type of their messages.
const (
	Path        = "/api/v1/evidence/"
	ContentType = "application/cbor"
)

// A node has Stall to begin its reply, and as long again for each Step of it.
const (
	Stall = time.Minute
	Step  = 64 << 10
)

// These are net/http's, which is too large to link into the verifier's page.
const statusOK, statusBusy = 200, 429

// A Node is a base URL, and a way to post to it that follows no redirect.
type Node struct {
	Base *url.URL
	Post func(ctx context.Context, url string, body []byte) (status int, reply []byte, err error)
}

// ParseURL reads a node's address.
func ParseURL(address string) (*url.URL, error) {
	base, err := url.Parse(address)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Host == "" {
		return nil, fault.Inputf("%q is not a URL such as http://127.0.0.1:4738", address)
	}
	return base, nil
}

// Ask makes one request, and again while the node is busy.
func Ask[Reply, Request any](ctx context.Context, n Node, method string, request Request) (reply Reply, err error) {
	at, encoded := n.Base.JoinPath(Path, method).String(), codec.Encode(request)
	status, body, err := n.Post(ctx, at, encoded)
	for tries := 0; status == statusBusy && tries < 5 && latest.Sleep(ctx, time.Second); tries++ {
		status, body, err = n.Post(ctx, at, encoded)
	}
	if err != nil {
		return reply, err
	}
	if status != statusOK {
		var refusal struct{ Error string }
		if json.Unmarshal(body, &refusal) != nil {
			refusal.Error = strings.TrimSpace(string(body[:min(len(body), 200)]))
		}
		return reply, fmt.Errorf("the gateway answered %d: %.200q", status, refusal.Error)
	}
	if reply, err = codec.Decode[Reply](body); err != nil {
		return reply, fmt.Errorf("%s does not answer as a stornad node: %w", n.Base.Redacted(), err)
	}
	return reply, nil
}
