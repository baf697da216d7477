package p2p

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// MaxUploadChunks is the most chunks in one upload, and so the most that are
// ever sent but not yet acknowledged. Checking an upload's tags has a large fixed cost.
const MaxUploadChunks = 1024

// An upload is a request for Access, an empty reply, and the chunks, which skip CBOR and its copies.
// The node sends receipts meanwhile, and a last one once the chunks are checked and durable.
var methodUpload = Method[Access, None]{
	Name: "upload", MaxRequest: 1 << 10, MaxReply: 8, Timeout: time.Minute,
	PerPeer: 4, Total: 32, PerSecond: 50, bulk: true,
}

// A receipt counts the chunks that a node has taken, and will commit even if the upload is cut.
type receipt struct {
	_       struct{} `cbor:",toarray"`
	Taken   uint32
	Durable bool
}

const (
	// ReceiptEvery is how many chunks a node takes between two receipts, unless they come slowly.
	ReceiptEvery = 8
	receiptPause = time.Second
	// longestUpload bounds what a node's crash undoes on a slow link.
	longestUpload = 30 * time.Second
)

// A chunk's header is its label, its tag and its length. A length of zero ends the upload.
const chunkHeader = 16 + 4 + por.TagSize + 4

// A Chunk is a tagged chunk in transit.
type Chunk struct {
	Label por.Label
	Tag   por.Tag
	Data  []byte
}

// An Upload sends chunks to one storage node. It ends with Finish or Abort.
type Upload struct {
	stream *stream
	began  time.Time
	count  int
	// Replies are awaited from the start: a node that refuses stops reading, which would block a write.
	taken   latest.Value[int] // by the newest receipt
	replied chan struct{}     // closed once reply is set
	reply   error
}

// Upload starts an upload to a shelf.
func (h *Host) Upload(ctx context.Context, to ledger.Identity, access Access) (*Upload, error) {
	return retryWhileBusy(ctx, func() (*Upload, error) {
		s, err := openStream(ctx, h, to, methodUpload)
		if err != nil {
			return nil, err
		}
		if _, err := exchange[Access, None](s, access, methodUpload.MaxRequest, 1); err != nil {
			s.close()
			return nil, err
		}
		upload := &Upload{stream: s, began: time.Now(), replied: make(chan struct{})}
		go upload.awaitReply()
		return upload, nil
	})
}

// awaitReply records how the upload ends. A failure also resets the stream, which unblocks Send.
func (u *Upload) awaitReply() {
	u.reply = u.readReceipts()
	close(u.replied)
	if u.reply != nil {
		u.stream.reset()
	}
}

// readReceipts returns nil at the receipt that says the chunks are durable.
func (u *Upload) readReceipts() error {
	// There is a receipt for each chunk at most, one for their end, and the last.
	for range MaxUploadChunks + 2 {
		r, err := receive[receipt](u.stream, methodUpload.MaxReply)
		if err != nil || r.Durable {
			return err
		}
		u.taken.Set(int(r.Taken))
	}
	return errors.New("it sent more receipts than an upload has chunks")
}

// AwaitTaken waits until the node has taken count chunks, or the upload has failed. It needs
// ReceiptEvery more to have been sent, or Finish called.
func (u *Upload) AwaitTaken(count int) error {
	for {
		taken, changed := u.taken.Watch()
		if taken >= count {
			return nil
		}
		select {
		case <-changed:
		case <-u.replied:
			return u.reply
		}
	}
}

// Full reports whether the upload should be finished: it can take no more chunks,
// has been open for long, or could go on over a better connection.
func (u *Upload) Full() bool {
	if u.count == 0 {
		return false
	}
	return u.count >= MaxUploadChunks || time.Since(u.began) > longestUpload || u.stream.detoured()
}

// Send sends one chunk.
func (u *Upload) Send(chunk Chunk) error {
	u.count++
	header := append(chunk.Label.Bytes(), chunk.Tag[:]...)
	header = binary.BigEndian.AppendUint32(header, uint32(len(chunk.Data)))
	err := u.stream.write(header, chunk.Data)
	if err == nil {
		return nil
	}
	// If the node has refused, its reason says more than the failed write.
	u.stream.reset()
	<-u.replied
	if isRefusal(u.reply) {
		return u.reply
	}
	return err
}

// Finish returns nil once the node has checked every tag and made every chunk durable.
func (u *Upload) Finish() error {
	defer u.stream.close()
	if err := u.Send(Chunk{}); err != nil {
		return err
	}
	<-u.replied
	return u.reply
}

// Abort ends the upload without waiting. The node may keep what arrived.
func (u *Upload) Abort() { u.stream.close() }
