package p2p

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A DownloadRequest asks for one chunk. Chunks are encrypted, so anyone may.
type DownloadRequest struct {
	_     struct{} `cbor:",toarray"`
	Shelf tree.Hash
	Label por.Label
}

// The reply's frame holds the bare chunk, which skips CBOR and its copies.
var methodDownload = Method[DownloadRequest, []byte]{
	Name: "download", MaxRequest: 128, MaxReply: por.ChunkSize, Timeout: 20 * time.Second,
	PerPeer: 128, Total: 512, PerSecond: 20_000, bulk: true,
}

const (
	// maxDownloads is the most requests that one stream carries, one after another.
	maxDownloads = 256
	// idleDownload is how long a client keeps an unused stream, well within the server's requestTimeout.
	idleDownload = time.Second
)

// A line is a download stream. Opening one costs as much as a chunk, so it is used again.
type line struct {
	*stream
	served int
	expiry *time.Timer
}

// idleLines holds the lines between two requests.
type idleLines struct {
	mu    sync.Mutex // guards lines
	lines map[ledger.Identity][]*line
}

// take returns the newest line to a node that has not expired, or nil.
func (p *idleLines) take(node ledger.Identity) *line {
	p.mu.Lock()
	defer p.mu.Unlock()
	lines := p.lines[node]
	for i, l := range slices.Backward(lines) {
		stillOpen := l.expiry.Stop()
		if stillOpen {
			p.lines[node] = lines[:i]
			return l
		}
	}
	delete(p.lines, node)
	return nil
}

func (p *idleLines) keep(node ledger.Identity, l *line) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.lines == nil {
		p.lines = map[ledger.Identity][]*line{}
	}
	l.expiry = time.AfterFunc(idleDownload, l.close)
	p.lines[node] = append(p.lines[node], l)
}

// Download fetches a chunk, into buffer if it fits.
func (h *Host) Download(ctx context.Context, from ledger.Identity, request DownloadRequest,
	buffer []byte,
) ([]byte, error) {
	return retryWhileBusy(ctx, func() ([]byte, error) {
		if l := h.idle.take(from); l != nil {
			chunk, err := h.fetch(ctx, from, l, request, buffer)
			if !endedByNode(err) || ctx.Err() != nil {
				return chunk, err
			}
		}
		s, err := openStream(ctx, h, from, methodDownload)
		if err != nil {
			return nil, err
		}
		s.release() // fetch watches ctx anew
		return h.fetch(ctx, from, &line{stream: s}, request, buffer)
	})
}

// endedByNode reports whether a request may have failed only because the node had ended its line, which
// some do with a refusal. Silence is not such a failure, so a silent node is not asked again.
func endedByNode(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, network.ErrReset) || errors.Is(err, Failed)
}

// fetch makes one request on a line, and then keeps the line for the next or closes it.
func (h *Host) fetch(ctx context.Context, from ledger.Identity, l *line, request DownloadRequest,
	buffer []byte,
) ([]byte, error) {
	l.watch(ctx)
	chunk, err := l.ask(request, buffer)
	reusable := err == nil && l.served < maxDownloads && !l.detoured()
	if reusable && l.release() {
		h.idle.keep(from, l)
	} else {
		l.close()
	}
	return chunk, err
}

func (l *line) ask(request DownloadRequest, buffer []byte) ([]byte, error) {
	l.served++
	if err := send(l.stream, request, methodDownload.MaxRequest); err != nil {
		return nil, err
	}
	return l.readFrame(methodDownload.MaxReply, buffer)
}

// A chunkReader returns the chunk that a request names.
type chunkReader func(ctx context.Context, request DownloadRequest, buffer []byte) ([]byte, error)

// HandleDownloads serves the chunks that read returns. It may use buffer, which holds any chunk.
func (h *Host) HandleDownloads(read func(ctx context.Context, request DownloadRequest, buffer []byte) ([]byte, error)) {
	serve(h, methodDownload, anyone, chunkReader(read).serveLine)
}

// serveLine answers a line's first request, and those that follow it.
func (read chunkReader) serveLine(ctx context.Context, s *stream, _ ledger.Identity, request DownloadRequest) error {
	for served := 1; ; served++ {
		s.timeout = methodDownload.Timeout
		err := read.serveChunk(ctx, s, request)
		if err != nil || served == maxDownloads {
			return err
		}
		s.timeout = requestTimeout
		request, err = receive[DownloadRequest](s, methodDownload.MaxRequest)
		// The chunk may still be on its way, so a line that stays unused just ends, behind it.
		if errors.Is(err, ErrInterrupted) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

var chunkBuffers = sync.Pool{New: func() any { return new([por.ChunkSize]byte) }}

func (read chunkReader) serveChunk(ctx context.Context, s *stream, request DownloadRequest) error {
	buffer := chunkBuffers.Get().(*[por.ChunkSize]byte)
	defer chunkBuffers.Put(buffer)
	chunk, err := read(ctx, request, buffer[:])
	if err != nil {
		return err
	}
	return s.writeFrame(frameValue, chunk)
}
