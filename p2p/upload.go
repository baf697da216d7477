package p2p

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"os"
	"time"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
)

// MaxUploadChunks is the most chunks in one upload, and so the most that are
// ever sent but not yet acknowledged. Checking an upload's tags has a large fixed cost.
const MaxUploadChunks = 1024

// An upload is a request for Access, an empty reply, the chunks, and a second
// empty reply once they are checked and durable. Chunks skip CBOR and its copies.
var methodUpload = Method[Access, None]{
	Name: "upload", MaxRequest: 1 << 10, MaxReply: 1, Timeout: time.Minute, PerPeer: 4, Total: 32, PerSecond: 50,
}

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
	count  int
	// The reply is awaited from the start: a node that refuses stops reading, which would block a write.
	replied chan struct{}
	reply   error
}

// Upload starts an upload to a shelf.
func (h *Host) Upload(ctx context.Context, to ledger.Identity, access Access) (upload *Upload, err error) {
	err = patiently(ctx, func() error {
		s, err := h.openStream(ctx, to, methodUpload.Name, methodUpload.Timeout)
		if err != nil {
			return err
		}
		if _, err := exchange[Access, None](s, access, methodUpload.MaxRequest, 1); err != nil {
			s.close()
			return err
		}
		upload = &Upload{stream: s, replied: make(chan struct{})}
		go upload.awaitReply()
		return nil
	})
	return upload, err
}

func (u *Upload) awaitReply() {
	patient := *u.stream
	patient.timeout *= MaxUploadChunks // the writes, and then Finish, have the shorter deadlines
	_, u.reply = receive[None](&patient, 1)
	if close(u.replied); u.reply != nil {
		_ = u.stream.raw.Reset()
	}
}

// Full reports whether the upload can take no more chunks.
func (u *Upload) Full() bool { return u.count >= MaxUploadChunks }

// Send sends one chunk.
func (u *Upload) Send(chunk Chunk) error {
	u.count++
	header := binary.BigEndian.AppendUint32(append(chunk.Label.Bytes(), chunk.Tag[:]...), uint32(len(chunk.Data)))
	err := u.stream.write(header, chunk.Data)
	if err != nil {
		_ = u.stream.raw.Reset()
		if <-u.replied; errors.As(u.reply, new(*Refusal)) {
			return u.reply
		}
	}
	return err
}

// Finish returns nil once the node has checked every tag and made every chunk durable.
func (u *Upload) Finish() error {
	defer u.stream.close()
	if err := u.Send(Chunk{}); err != nil {
		return err
	}
	select {
	case <-u.replied:
		return u.reply
	case <-time.After(u.stream.timeout):
		return os.ErrDeadlineExceeded
	}
}

// Abort ends the upload without waiting. The node may keep what arrived.
func (u *Upload) Abort() { u.stream.close() }

// An Intake receives one upload.
type Intake interface {
	// Add takes a chunk, whose data is only valid during the call.
	Add(Chunk) error
	// Commit is called once, at the end. It also follows a cut or refused
	// upload, so that what did arrive need not be sent again.
	Commit() error
}

// HandleUploads serves uploads through the intakes that begin returns.
func (h *Host) HandleUploads(begin Handler[Access, Intake]) {
	serve(h, methodUpload, anyone, func(ctx context.Context, s *stream, from ledger.Identity, access Access) error {
		intake, err := begin(ctx, from, access)
		if err != nil {
			return err
		}
		if err = send(s, None{}, 1); err == nil {
			err = receiveChunks(s, intake)
		}
		if err := cmp.Or(err, intake.Commit()); err != nil {
			return err
		}
		return send(s, None{}, 1)
	})
}

func receiveChunks(s *stream, intake Intake) error {
	var header [chunkHeader]byte
	buffer := make([]byte, por.ChunkSize)
	for count := 0; ; count++ {
		if err := s.read(header[:]); err != nil {
			return err
		}
		size := binary.BigEndian.Uint32(header[chunkHeader-4:])
		if size == 0 {
			return nil
		}
		if size > por.ChunkSize || count == MaxUploadChunks {
			return Invalid.Errorf("an upload has at most %d chunks of %d bytes", MaxUploadChunks, por.ChunkSize)
		}
		chunk := Chunk{
			Label: por.Label{Extent: por.Extent(header[:]), Offset: binary.BigEndian.Uint32(header[16:])},
			Tag:   por.Tag(header[20:]),
			Data:  buffer[:size],
		}
		if err := s.read(chunk.Data); err != nil {
			return err
		}
		if err := intake.Add(chunk); err != nil {
			return err
		}
	}
}
