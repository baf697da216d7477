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

// A subject is all that a certificate asserts. Its hash seeds the samples, so
// no part can be chosen after they are known.
type subject struct {
	_       struct{} `cbor:",toarray"`
	Receipt ledger.Receipt
	Tip     ledger.Tip
	Span    ledger.Span
	Samples uint32       // 0 in a quick certificate
	Claim   ledger.Claim // empty if the tip is tallied, and so commits to it
}

// A certificate is the transcript of an audit with derived samples.
type certificate struct {
	_        struct{} `cbor:",toarray"`
	Subject  subject
	Openings []ledger.Openings
}

// A datedCertificate adds headers of its maker's choice, to place gaps and to show handovers.
// Leaving one out hides neither a gap that is too long nor a rewritten past.
type datedCertificate struct {
	_        struct{} `cbor:",toarray"`
	Subject  subject
	Openings []ledger.Openings
	Headers  []ledger.Openings
}

var (
	certificateFile = codec.File[certificate]{Kind: "certificate", Version: 1}
	datedFile       = codec.File[datedCertificate]{Kind: "certificate", Version: 2}
	// deflatedFile holds a datedCertificate. Each sample repeats its deals' IDs and tallies.
	deflatedFile = codec.File[[]byte]{Kind: "certificate", Version: 3}
)

func (c datedCertificate) encode() ([]byte, error) { return c.encodeWithin(MaxCertificateBytes) }

// encodeWithin uses an older format where that is enough, since more verifiers read it.
func (c datedCertificate) encodeWithin(maxBytes int) ([]byte, error) {
	var file, plain []byte
	switch last := c.Subject.Tip.Last; {
	case last.Amended > 0 || last.Volumes != (ledger.Header{}).Volumes:
		plain = codec.Encode(c)
		if file = deflatedFile.Encode(deflate(plain, flate.DefaultCompression)); len(plain) > maxInflation*len(file) {
			file = deflatedFile.Encode(deflate(plain, flate.NoCompression))
		}
	case len(c.Headers) > 0:
		file = datedFile.Encode(c)
	default:
		file = certificateFile.Encode(certificate{Subject: c.Subject, Openings: c.Openings})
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

// decodeCertificate also returns the size of its encoding.
func decodeCertificate(file []byte) (c datedCertificate, size int, err error) {
	return decodeWithin(file, MaxCertificateBytes)
}

func decodeWithin(file []byte, maxBytes int) (c datedCertificate, size int, err error) {
	switch {
	case len(file) > maxBytes:
		return c, 0, fault.Inputf("a certificate has at most %d MiB", maxBytes>>20)
	case bytes.HasPrefix(file, []byte("stornad certificate 1\n")):
		first, err := certificateFile.Decode(file)
		return datedCertificate{Subject: first.Subject, Openings: first.Openings}, len(file), err
	case bytes.HasPrefix(file, []byte("stornad certificate 2\n")):
		c, err = datedFile.Decode(file)
		return c, len(file), err
	}
	deflated, err := deflatedFile.Decode(file)
	if err != nil {
		return c, 0, err
	}
	source, limit := bytes.NewReader(deflated), min(maxInflation*len(file), maxBytes)
	plain, err := io.ReadAll(io.LimitReader(flate.NewReader(source), int64(limit)+1))
	if err != nil || len(plain) > limit || source.Len() > 0 {
		return c, 0, errors.New("the certificate does not inflate, or inflates too far")
	}
	c, err = codec.Decode[datedCertificate](plain)
	return c, len(plain), err
}
