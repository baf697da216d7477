package gateway

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/versity/versitygw/s3api/utils"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/s3/object"
)

func TestDigestsDoNotDependOnHowABodyArrives(t *testing.T) {
	data := make([]byte, sideAfter+3*sideBlocks*sideBlock+1)
	must.Get(rand.NewChaCha8([32]byte{}).Read(data))
	for _, size := range []int{0, 1, sideAfter, sideAfter + 1, sideAfter + sideBlock, len(data) - 1, len(data)} {
		library := must.Get(utils.NewHashReader(bytes.NewReader(data[:size]), "", hashType(defaultAlgorithm)))
		must.Get(io.Copy(io.Discard, library))
		for _, piece := range []int{1000, 4096, sideAfter, len(data)} {
			d := must.Get(newDigester(bytes.NewReader(data[:size]), orDefault(object.Checksum{})))
			must.Get(io.CopyBuffer(struct{ io.Writer }{io.Discard}, d, make([]byte, piece)))
			if etag, crc := d.etag(), d.checksum(defaultAlgorithm).Value; etag != fmt.Sprintf("%x", md5.Sum(data[:size])) || crc != library.Sum() {
				t.Errorf("%d bytes in pieces of %d: %s, %s", size, piece, etag, crc)
			}
		}
	}
}
