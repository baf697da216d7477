package report

import (
	"bytes"
	"encoding/base64"
	"html/template"
	"slices"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

// MaxBytes bounds a document with its certificate, which takes a third more in there.
const MaxBytes = audit.MaxCertificateBytes * 3 / 2

// No name in a document can spell these, since its angle brackets are escaped.
const (
	certificateStart = `<script type="application/vnd.stornad.certificate">`
	certificateEnd   = `</script>`
)

// embedded is in short lines, which mail leaves as they are.
func embedded(certificate []byte) template.HTML {
	if len(certificate) == 0 {
		return ""
	}
	out := []byte(certificateStart + "\n")
	for line := range slices.Chunk(certificate, 57) {
		out = append(base64.StdEncoding.AppendEncode(out, line), '\n')
	}
	return template.HTML(append(out, certificateEnd...))
}

// CertificateIn returns the certificate that a document carries, and nothing of the text around it. Any other file is returned as it is.
func CertificateIn(file []byte) ([]byte, error) {
	if bytes.HasPrefix(file, []byte("stornad ")) {
		return file, nil
	}
	before, rest, found := bytes.Cut(file, []byte(certificateStart))
	if !found && bytes.Contains(before[:min(len(before), 1024)], []byte(`class="stornad-report"`)) {
		return nil, fault.Inputf("it is a report with no certificate in it, and its text proves nothing; ask for the certificate")
	} else if !found {
		return file, nil
	}
	encoded, after, whole := bytes.Cut(rest, []byte(certificateEnd))
	certificate, err := base64.StdEncoding.AppendDecode(nil, bytes.Map(dropSpace, encoded))
	switch {
	case !whole || err != nil:
		return nil, ledger.RuleEncoding.Errorf("%w: the certificate was cut or altered", codec.ErrMalformed)
	case bytes.Contains(after, []byte(certificateStart)):
		return nil, ledger.RuleEncoding.Errorf("%w: the report holds more than one certificate", codec.ErrMalformed)
	}
	return certificate, nil
}

func dropSpace(r rune) rune {
	if r == ' ' || r == '\t' {
		return -1
	}
	return r
}
