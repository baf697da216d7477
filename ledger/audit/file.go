package audit

import (
	"bytes"
	"compress/flate"
	"errors"
	"io"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
)

// MaxCertificateBytes bounds a certificate file, and what a deflated one holds.
const MaxCertificateBytes = 128 << 20

// maxInflation bounds what a small file can make its reader allocate.
const maxInflation = 4

// deflatedFile is the file that is written. It holds a deflated certificate, since each sample
// repeats its deals' IDs and tallies.
var deflatedFile = codec.File[[]byte]{Kind: "certificate", Version: 3}

// Files of these versions are only read.
var (
	version1File = codec.File[version1Certificate]{Kind: "certificate", Version: 1}
	version2File = codec.File[certificate]{Kind: "certificate", Version: 2}
)

// A version1Certificate has no further headers.
type version1Certificate struct {
	_        struct{} `cbor:",toarray"`
	Subject  subject
	Openings []ledger.Openings
}

func (c certificate) encode() ([]byte, error) { return c.encodeWithin(MaxCertificateBytes) }

func (c certificate) encodeWithin(maxBytes int) ([]byte, error) {
	plain := codec.Encode(c)
	file := deflatedFile.Encode(deflate(plain, flate.DefaultCompression))
	if len(plain) > maxInflation*len(file) {
		// No reader would inflate it that far.
		file = deflatedFile.Encode(deflate(plain, flate.NoCompression))
	}
	if max(len(file), len(plain)) > maxBytes {
		return nil, fault.Inputf("the certificate would exceed %d MiB; use fewer samples or a shorter range", maxBytes>>20)
	}
	return file, nil
}

func deflate(plain []byte, level int) []byte {
	var out bytes.Buffer
	w, _ := flate.NewWriter(&out, level) // the level is valid, and a buffer takes every write
	_, _ = w.Write(plain)
	_ = w.Close()
	return out.Bytes()
}

// decodeCertificate reads a file of any version. It also returns the size of the certificate's encoding.
func decodeCertificate(file []byte) (c certificate, size int, err error) {
	return decodeWithin(file, MaxCertificateBytes)
}

func decodeWithin(file []byte, maxBytes int) (c certificate, size int, err error) {
	switch {
	case len(file) > maxBytes:
		return c, 0, fault.Inputf("a certificate has at most %d MiB", maxBytes>>20)
	case bytes.HasPrefix(file, []byte("stornad certificate 1\n")):
		old, err := version1File.Decode(file)
		return certificate{Subject: old.Subject, Openings: old.Openings}, len(file), err
	case bytes.HasPrefix(file, []byte("stornad certificate 2\n")):
		c, err = version2File.Decode(file)
		return c, len(file), err
	}
	deflated, err := deflatedFile.Decode(file)
	if err != nil {
		return c, 0, err
	}
	plain, err := inflate(deflated, min(maxInflation*len(file), maxBytes))
	if err != nil {
		return c, 0, err
	}
	c, err = codec.Decode[certificate](plain)
	return c, len(plain), err
}

// inflate reads one whole stream, with nothing after it, that holds at most limit bytes.
func inflate(deflated []byte, limit int) ([]byte, error) {
	stream := bytes.NewReader(deflated)
	plain, err := io.ReadAll(io.LimitReader(flate.NewReader(stream), int64(limit)+1))
	if err != nil || len(plain) > limit || stream.Len() > 0 {
		return nil, errors.New("the certificate does not inflate, or inflates too far")
	}
	return plain, nil
}
