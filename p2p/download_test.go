package p2p

import (
	"bytes"
	"context"
	"errors"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/proofs/por"
)

func chunkAt(offset uint32) []byte {
	return bytes.Repeat([]byte{byte(offset)}, por.ChunkSize-int(offset))
}

func downloads(t *testing.T) (server *Host, get func(offset uint32) error) {
	server, caller := pair(t, loopbackTCP)
	server.HandleDownloads(func(_ context.Context, request DownloadRequest, _ []byte) ([]byte, error) {
		if request.Label.Offset == 0 {
			return nil, NotFound.Errorf("no such chunk")
		}
		return chunkAt(request.Label.Offset), nil
	})
	return server, func(offset uint32) error {
		chunk, err := caller.Download(t.Context(), server.ID(), DownloadRequest{Label: por.Label{Offset: offset}}, nil)
		if err == nil && !bytes.Equal(chunk, chunkAt(offset)) {
			t.Errorf("chunk %d came as %d other bytes", offset, len(chunk))
		}
		return err
	}
}

func downloadStreams(h *Host) (streams []network.Stream) {
	for _, conn := range h.libp2p.Network().Conns() {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == h.protocol(methodDownload.Name) {
				streams = append(streams, s)
			}
		}
	}
	return streams
}

func TestDownloadsThatShareStreamsGetTheirOwnChunks(t *testing.T) {
	_, get := downloads(t)
	for i, err := range parallel.Try(3*maxDownloads, 2, func(i int) error { return get(uint32(i % 300)) }) {
		if missing := i%300 == 0; errors.Is(err, NotFound) != missing || err != nil && !missing {
			t.Errorf("download %d: %v", i, err)
		}
	}
}

func TestADownloadOutlivesItsIdleStream(t *testing.T) {
	server, get := downloads(t)
	if err := get(1); err != nil {
		t.Fatal(err)
	}
	idle := downloadStreams(server)
	if len(idle) != 1 {
		t.Fatalf("%d streams stayed open", len(idle))
	}
	if err := errors.Join(idle[0].Reset(), get(2)); err != nil {
		t.Fatal(err)
	}
}
