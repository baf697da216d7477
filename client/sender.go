package client

import (
	"context"
	"errors"
	"time"

	"github.com/storna/storna/client/internal/stripe"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// idleUpload is how long an upload stays open while the source is slow.
const idleUpload = 10 * time.Second

// A sender streams chunks to one storage node. While the node checks and
// flushes one upload, the next is already under way.
type sender struct {
	client   *Client
	node     ledger.Identity
	access   p2p.Access
	batches  chan []p2p.Chunk
	upload   *p2p.Upload
	finished chan error // the result of the upload before, if one is out
}

// run returns nil once batches is closed and the node has acknowledged every chunk.
func (s *sender) run(ctx context.Context) (err error) {
	defer func() {
		if s.upload != nil {
			s.upload.Abort()
		}
		err = nodeError(s.node, err)
	}()
	for {
		select {
		case batch, more := <-s.batches:
			if !more {
				if err := s.finish(); err != nil {
					return err
				}
				return s.await()
			}
			for _, chunk := range batch {
				if err := s.send(ctx, chunk); err != nil {
					return err
				}
			}
		case <-time.After(idleUpload):
			if err := s.finish(); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *sender) send(ctx context.Context, chunk p2p.Chunk) (err error) {
	if s.upload == nil {
		if s.upload, err = s.client.host.Upload(ctx, s.node, s.access); err != nil {
			return err
		}
	}
	if err := s.upload.Send(chunk); err != nil {
		return err
	}
	if stripe.Release(chunk.Data); s.upload.Full() {
		return s.finish()
	}
	return nil
}

func (s *sender) finish() error {
	if err := s.await(); err != nil || s.upload == nil {
		return err
	}
	upload, finished := s.upload, make(chan error, 1)
	s.upload, s.finished = nil, finished
	go func() { finished <- upload.Finish() }()
	return nil
}

func (s *sender) await() error {
	if s.finished == nil {
		return nil
	}
	defer func() { s.finished = nil }()
	return <-s.finished
}

// prepare makes sure that a node can check and prove the owner's tags.
func (c *Client) prepare(ctx context.Context, node ledger.Identity, access p2p.Access) error {
	request := p2p.PrepareRequest{Access: access}
	ready, err := p2p.Call(ctx, c.host, node, p2p.MethodPrepare, request)
	if err == nil && !ready {
		request.Powers = c.owner.powers()
		if ready, err = p2p.Call(ctx, c.host, node, p2p.MethodPrepare, request); err == nil && !ready {
			err = errors.New("it did not keep the key's powers")
		}
	}
	return nodeError(node, err)
}

// missing asks a node which of labels it lacks.
func (c *Client) missing(ctx context.Context, node ledger.Identity, access p2p.Access, labels ledger.Labels, scrub bool) (missing ledger.Labels, err error) {
	size := uint32(p2p.MaxChecked)
	if scrub {
		size = p2p.MaxScrubbed
	}
	for part := range labels.Split(size) {
		lacking, err := p2p.Call(ctx, c.host, node, p2p.MethodMissing, p2p.MissingRequest{Access: access, Labels: part, Scrub: scrub})
		if err == nil && (!lacking.Valid() || len(lacking.Minus(part)) > 0) {
			err = errors.New("it reported chunks that were not asked about")
		}
		if err != nil {
			return nil, nodeError(node, err)
		}
		missing = append(missing, lacking...)
	}
	return missing.Union(nil), nil
}
