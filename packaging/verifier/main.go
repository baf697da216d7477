// Command verifier puts the verifier's page together, for packaging/verifier.sh.
package main

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	_ "embed" // the page's parts
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"text/template"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node/report"
)

// maxPage is what can still be sent by mail.
const maxPage = 5_000_000

var (
	//go:embed page.html
	markup string
	//go:embed page.css
	style string
	//go:embed page.js
	script string
	//go:embed worker.js
	worker string
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "verifier:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	if len(args) != 4 {
		return errors.New("run packaging/verifier.sh")
	}
	program, err := os.ReadFile(args[0])
	runtime, other := os.ReadFile(args[1])
	if err := errors.Join(err, other); err != nil {
		return err
	}
	network, certificate, err := rehearsal()
	if err != nil {
		return err
	}
	var packed, page bytes.Buffer
	packer, _ := gzip.NewWriterLevel(&packed, gzip.BestCompression) // the level is valid, and a buffer takes every write
	_, _ = packer.Write(program)
	_ = packer.Close()
	encode := base64.StdEncoding.EncodeToString
	// The policy admits the script and the style by their hashes, so they must go in exactly as they are.
	err = template.Must(template.New("").Funcs(template.FuncMap{"hash": hash}).Parse(markup)).Execute(&page, struct {
		Style, Script, Worker, Program, Network, Certificate, Version string
		Defaults                                                      audit.Options
		MaxBytes                                                      int
	}{report.Style + style, script, string(runtime) + worker, encode(packed.Bytes()), encode(network), encode(certificate), args[2], audit.DefaultOptions(), report.MaxBytes})
	if err != nil {
		return err
	} else if page.Len() > maxPage {
		return fmt.Errorf("the page has %d bytes, over the limit of %d", page.Len(), maxPage)
	}
	return durable.WriteFile(args[3], page.Bytes(), 0o644)
}

func hash(source string) string {
	sum := sha256.Sum256([]byte(source))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
