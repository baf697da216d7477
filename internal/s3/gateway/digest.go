package gateway

import (
	"crypto/md5"
	"encoding/base64"
	"encoding/hex"
	"hash"
	"io"

	"github.com/minio/crc64nvme"
	"github.com/versity/versitygw/s3api/utils"

	"github.com/storna/storna/internal/s3/object"
)

// A digester works out a body's ETag and checksums as it is read, and fails at its end if one is not as announced.
type digester struct {
	io.Reader
	md5  sideHash
	sums map[string]func() string
}

func newDigester(body io.Reader, wanted ...object.Checksum) (*digester, error) {
	d := &digester{md5: sideHash{hash: md5.New()}, sums: map[string]func() string{}}
	d.Reader = io.TeeReader(body, &d.md5)
	for _, sum := range wanted {
		if sum.Algorithm == "" || d.sums[sum.Algorithm] != nil {
			continue
		}
		if sum.Algorithm == defaultAlgorithm && sum.Value == "" {
			// versitygw's has no vector code, and nothing is left for it to compare.
			crc := crc64nvme.New()
			d.Reader = io.TeeReader(d.Reader, crc)
			d.sums[sum.Algorithm] = func() string { return base64.StdEncoding.EncodeToString(crc.Sum(nil)) }
			continue
		}
		reader, err := utils.NewHashReader(d.Reader, sum.Value, hashType(sum.Algorithm))
		if err != nil {
			return nil, err
		}
		d.Reader = reader
		d.sums[sum.Algorithm] = reader.Sum
	}
	return d, nil
}

func (d *digester) etag() string { return hex.EncodeToString(d.md5.sum()) }

func (d *digester) checksum(algorithm string) object.Checksum {
	if algorithm == "" {
		return object.Checksum{}
	}
	return object.Checksum{Algorithm: algorithm, Value: d.sums[algorithm]()}
}

// The first sideAfter bytes are hashed in place, so only large bodies pay for the blocks.
const sideAfter, sideBlock, sideBlocks = 1 << 20, 256 << 10, 4

// A sideHash hashes on another core, since MD5 takes longer than all else that receives a body.
// It needs no closing: each goroutine ends with its block.
type sideHash struct {
	hash    hash.Hash
	inPlace int
	filling []byte
	queued  []chan []byte // each hands its block back once that is hashed
	hashed  chan struct{} // closed once they all are
}

func (h *sideHash) Write(data []byte) (int, error) {
	if h.inPlace < sideAfter {
		h.inPlace += len(data)
		return h.hash.Write(data)
	}
	for rest := data; len(rest) > 0; {
		n := min(len(rest), sideBlock-len(h.filling))
		h.filling = append(h.filling, rest[:n]...)
		rest = rest[n:]
		if len(h.filling) == sideBlock {
			h.queue()
		}
	}
	return len(data), nil
}

// queue hands the full block to a goroutine, which hashes it after the one before, and takes an empty block.
func (h *sideHash) queue() {
	block, earlier := h.filling, h.hashed
	hashed := make(chan struct{})
	back := make(chan []byte, 1)
	go func() {
		defer close(hashed)
		if earlier != nil {
			<-earlier
		}
		h.hash.Write(block)
		back <- block[:0]
	}()
	h.hashed = hashed
	h.queued = append(h.queued, back)
	if len(h.queued) < sideBlocks {
		h.filling = make([]byte, 0, sideBlock)
		return
	}
	h.filling = <-h.queued[0]
	h.queued = h.queued[1:]
}

func (h *sideHash) sum() []byte {
	if h.hashed != nil {
		<-h.hashed
	}
	h.hash.Write(h.filling)
	h.filling = h.filling[:0]
	return h.hash.Sum(nil)
}
