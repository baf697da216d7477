package p2p

import (
	"cmp"
	"context"
	"encoding/binary"
	"maps"
	"sync"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// An Intake receives one upload.
type Intake interface {
	// Add takes a chunk, whose data is only valid during the call.
	Add(Chunk) error
	// Commit is called once, at the end. It also follows a cut or refused
	// upload, so that what did arrive need not be sent again.
	Commit() error
}

var methodSettle = Method[tree.Hash, None]{
	Name: "settle", MaxRequest: 64, MaxReply: 1, Timeout: time.Minute,
	PerPeer: 2, Total: 32, PerSecond: 50,
}

// SettleUploads has a node end this host's uploads to a shelf, and commit what it took of them.
// It may not have noticed that they were cut.
func (h *Host) SettleUploads(ctx context.Context, to ledger.Identity, shelf Shelf) error {
	_, err := Call(ctx, h, to, methodSettle, shelf.ID())
	return err
}

// openUploads are those that a node is receiving.
type openUploads struct {
	mu      sync.Mutex // guards streams
	streams map[*stream]openUpload
}

type openUpload struct {
	from  ledger.Identity
	shelf tree.Hash
	ended chan struct{}
}

// add registers an upload until end is called.
func (o *openUploads) add(s *stream, from ledger.Identity, shelf tree.Hash) (end func()) {
	upload := openUpload{from, shelf, make(chan struct{})}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.streams[s] = upload
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.streams, s)
		close(upload.ended)
	}
}

// settle cuts a peer's uploads to a shelf, and waits until what they brought is committed.
func (o *openUploads) settle(ctx context.Context, from ledger.Identity, shelf tree.Hash) (None, error) {
	o.mu.Lock()
	streams := maps.Clone(o.streams)
	o.mu.Unlock()
	for s, upload := range streams {
		if upload.from != from || upload.shelf != shelf {
			continue
		}
		s.reset()
		select {
		case <-upload.ended:
		case <-ctx.Done():
			return None{}, Busy.Errorf("an earlier upload is still being stored")
		}
	}
	return None{}, nil
}

// HandleUploads serves uploads through the intakes that begin returns.
func (h *Host) HandleUploads(begin Handler[Access, Intake]) {
	open := &openUploads{streams: map[*stream]openUpload{}}
	Handle(h, methodSettle, open.settle)
	serve(h, methodUpload, anyone, func(ctx context.Context, s *stream, from ledger.Identity, access Access) error {
		end := open.add(s, from, access.Shelf.ID())
		defer end()
		intake, err := begin(ctx, from, access)
		if err != nil {
			return err
		}
		report := func(r receipt) error { return send(s, r, methodUpload.MaxReply) }
		var taken uint32
		err = send(s, None{}, 1) // the sender may begin
		if err == nil {
			taken, err = receiveChunks(s, intake, report)
		}
		commitErr := intake.Commit()
		if err := cmp.Or(err, commitErr); err != nil {
			return err
		}
		return report(receipt{Taken: taken, Durable: true})
	})
}

// receiveChunks passes an upload's chunks to intake until they end, and reports how many it has taken.
func receiveChunks(s *stream, intake Intake, report func(receipt) error) (taken uint32, err error) {
	var header [chunkHeader]byte
	buffer := make([]byte, por.ChunkSize)
	reported := time.Now()
	for {
		if err := s.read(header[:]); err != nil {
			return taken, err
		}
		size := binary.BigEndian.Uint32(header[chunkHeader-4:])
		if size == 0 {
			return taken, report(receipt{Taken: taken})
		}
		if size > por.ChunkSize || taken == MaxUploadChunks {
			return taken, Invalid.Errorf("an upload has at most %d chunks of %d bytes", MaxUploadChunks, por.ChunkSize)
		}
		chunk := Chunk{
			Label: por.Label{Extent: por.Extent(header[:]), Offset: binary.BigEndian.Uint32(header[16:])},
			Tag:   por.Tag(header[20:]),
			Data:  buffer[:size],
		}
		if err := s.read(chunk.Data); err != nil {
			return taken, err
		}
		if err := intake.Add(chunk); err != nil {
			return taken, err
		}
		taken++
		if taken%ReceiptEvery == 0 || time.Since(reported) > receiptPause {
			if err := report(receipt{Taken: taken}); err != nil {
				return taken, err
			}
			reported = time.Now()
		}
	}
}
