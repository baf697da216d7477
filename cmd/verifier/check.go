//go:build js

package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"syscall/js"
	"time"

	"github.com/storna/storna/cmd/internal/checking"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node/report"
)

// A state is how far a check has come.
type state string

const (
	waiting     state = "waiting"     // for a file, or a node's URL
	working     state = "working"     // with nothing to show yet
	provisional state = "provisional" // the tallies are checked, and the samples are not
	quick       state = "quick"       // the certificate has no samples
	done        state = "done"
	invalid     state = "invalid" // what the command line exits with 1 for
	refused     state = "refused" // with 2
	unfinished  state = "unfinished"
)

// A view is all that the page shows.
type view struct {
	State       state  `json:"state"`
	NetworkName string `json:"networkName"`
	NetworkID   string `json:"networkID"`
	// Error is the command line's sentence, and Report the markup of its --html.
	Error  string `json:"error"`
	Report string `json:"report"`
}

// read parses a file that was dropped. One that is over every limit comes without its bytes.
func read[T any](file js.Value, limit int64, parse func([]byte) (T, error)) (value T, err error) {
	name := file.Get("name").String()
	if int64(file.Get("size").Float()) > limit || file.Get("bytes").IsNull() {
		return value, text.TooLarge(name, limit)
	}
	if value, err = parse(bytesOf(file.Get("bytes"))); err != nil {
		return value, fault.Inputf("%s: %w", name, err)
	}
	return value, nil
}

func optionsOf(form js.Value) (options audit.Options, err error) {
	field := func(name string) string { return strings.TrimSpace(form.Get(name).String()) }
	samples, badSamples := strconv.ParseUint(field("samples"), 10, 32)
	availability, badAvailability := strconv.ParseFloat(field("availability"), 64)
	coverage, badCoverage := strconv.ParseFloat(field("coverage"), 64)
	if errors.Join(badSamples, badAvailability, badCoverage) != nil || samples == 0 {
		return options, fault.Inputf("an audit needs at least one sample, and thresholds between 0 and 1")
	}
	if field("gap") != "" {
		options.MaxGap, err = units.ParseDuration(field("gap"))
	}
	options.Samples, options.MinAvailability, options.MinCoverage = uint32(samples), availability, coverage
	return options, fault.Input(err)
}

// check takes a request as far as it can. It shows what it has on the way, and returns the last word.
func check(request js.Value) view {
	v := view{State: waiting}
	if err := v.check(request); err != nil {
		v.Error, v.Report, v.State = text.Safe(strings.ReplaceAll(err.Error(), "\n", "; ")), "", unfinished
		if errors.Is(err, fault.ErrInput) || errors.Is(err, codec.ErrNewer) {
			v.State = refused
		} else if errors.As(err, new(ledger.Rule)) {
			v.State = invalid
		}
	}
	return v
}

func (v *view) check(request js.Value) error {
	if request.Get("network").IsNull() {
		return nil
	}
	network, err := read(request.Get("network"), text.MaxFile, ledger.ParseNetworkFile)
	if err != nil {
		return err
	}
	v.NetworkName, v.NetworkID = text.Safe(network.Genesis.Name), network.Genesis.ID().String()
	evidence, url := request.Get("evidence"), request.Get("url").String()
	if evidence.IsNull() {
		return nil
	}
	options, err := optionsOf(request.Get("options"))
	if err != nil {
		return err
	}
	if evidence.Get("secret").Bool() {
		return fault.Inputf("%s holds a key, and this page needs none; give it a certificate or a receipt", evidence.Get("name").String())
	}
	if !evidence.Get("live").Bool() {
		file, err := read(evidence, report.MaxBytes, func(file []byte) ([]byte, error) { return file, nil })
		if err != nil {
			return err
		}
		return v.inStages(options, func(options audit.Options) (report.Page, error) {
			return checking.Verify(network.Genesis, evidence.Get("name").String(), file, options)
		})
	}
	receipt, err := read(evidence, text.MaxFile, ledger.ParseReceipt)
	if err != nil || url == "" {
		return err
	}
	return v.inStages(options, func(options audit.Options) (page report.Page, err error) {
		peer, err := newNode(url)
		if err != nil {
			return page, err
		}
		began := time.Now()
		r, err := audit.Run(context.Background(), network.Genesis, receipt, []audit.Peer{peer}, began, options)
		if err != nil {
			return page, err
		}
		return report.Page{Report: r, Cost: report.Cost{Bytes: peer.received, Took: time.Since(began)}, Network: network.Genesis.Name, Command: checking.AuditCommand(r)}, nil
	})
}

// inStages shows the quick result, where there is one, before it checks the samples.
func (v *view) inStages(options audit.Options, run func(audit.Options) (report.Page, error)) error {
	workers := &workers{}
	stage := func(isQuick bool) (report.Page, error) {
		options.Quick, options.Proofs = isQuick, workers
		page, err := run(options)
		// A worker that broke down has shown nothing about the proofs.
		if workers.failure != nil {
			return page, fmt.Errorf("the browser could not check the samples: %w", workers.failure)
		} else if err != nil {
			return page, err
		}
		options.Quick = page.Report.Quick
		page.Checked, page.Command = time.Now(), page.Command+checking.Thresholds(options)
		return page, nil
	}
	set := func(s state, page report.Page) {
		page.Provisional = s == provisional
		v.State, v.Report = s, string(page.Fragment())
	}
	v.State = working
	host.Call("show", toJS(v))
	first, err := stage(true)
	switch {
	case errors.Is(err, audit.ErrNotQuick):
	case err != nil:
		return err
	case !first.Report.Quick:
		set(done, first)
		return nil
	default:
		set(provisional, first)
		host.Call("show", toJS(v))
		options.Seen = first.Report.Head
	}
	sampled, err := stage(false)
	if errors.Is(err, audit.ErrNoSamples) && first.Report != nil {
		set(quick, first)
		return nil
	} else if err == nil {
		set(done, sampled)
	}
	return err
}
