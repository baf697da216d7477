package p2p

import (
	"context"
	"sync"
	"time"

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
	Name: "download", MaxRequest: 128, MaxReply: por.ChunkSize, Timeout: 20 * time.Second, PerPeer: 128, Total: 512, PerSecond: 20_000,
}

// Download fetches a chunk, into buffer if it fits.
func (h *Host) Download(ctx context.Context, from ledger.Identity, request DownloadRequest, buffer []byte) (chunk []byte, err error) {
	m := methodDownload
	err = patiently(ctx, func() error {
		s, err := h.openStream(ctx, from, m.Name, m.Timeout)
		if err != nil {
			return err
		}
		defer s.close()
		if err = send(s, request, m.MaxRequest); err == nil {
			chunk, err = s.readFrame(m.MaxReply, buffer)
		}
		return err
	})
	return chunk, err
}

// HandleDownloads serves the chunks that read returns. It may use buffer, which holds any chunk.
func (h *Host) HandleDownloads(read func(ctx context.Context, request DownloadRequest, buffer []byte) ([]byte, error)) {
	buffers := sync.Pool{New: func() any { return new([por.ChunkSize]byte) }}
	serve(h, methodDownload, anyone, func(ctx context.Context, s *stream, _ ledger.Identity, request DownloadRequest) error {
		buffer := buffers.Get().(*[por.ChunkSize]byte)
		chunk, err := read(ctx, request, buffer[:])
		if err == nil {
			err = s.writeFrame(frameValue, chunk)
		}
		if err == nil { // after a failed write the transport may still hold the bytes
			buffers.Put(buffer)
		}
		return err
	})
}
