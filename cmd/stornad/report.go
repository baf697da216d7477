package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/cmd/internal/checking"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/node"
	"github.com/storna/storna/node/report"
)

// checkFlags is what audit and verify share.
type checkFlags struct {
	options    audit.Options
	network    string
	auditorKey string
	html       output
}

func (f *checkFlags) add(command *cobra.Command, samples, quick string) {
	f.options = audit.DefaultOptions()
	f.html = output{mode: 0o644, kind: report.Preamble}
	flags := command.Flags()
	networkFlag(command, &f.network)
	flags.StringVar(&f.auditorKey, "auditor-key", "",
		"`file` from auditor grant, which a delegated volume needs unless it is yours")
	flags.Uint32Var(&f.options.Samples, "samples", f.options.Samples, samples)
	flags.BoolVar(&f.options.Quick, "quick", false, quick)
	flags.Float64Var(&f.options.MinAvailability, "min-availability", f.options.MinAvailability,
		"`share` of its slots that each node must have proven")
	flags.Float64Var(&f.options.MinCoverage, "min-coverage", f.options.MinCoverage,
		"`share` of the period that slots must cover")
	flags.Float64Var(&f.options.MinBound, "min-bound", 0,
		"`share` of its slots that the samples alone must show for each node")
	durationFlag(command, &f.options.MaxGap, "max-gap",
		"longest time in which nothing shows that it could be restored (default: 288 slots)")
	flags.StringVar(&f.html.path, "html", "",
		"also write the report as one page, with the certificate inside, to this `file`")
	flags.BoolVar(&f.html.force, "force", false, "replace files that are not earlier certificates or reports")
}

func (f *checkFlags) check(command *cobra.Command) error {
	if f.options.Quick && (command.Flags().Changed("samples") || f.options.Samples == audit.AllSlots) {
		return fault.Inputf("--quick opens no sample, so it does not go with --samples or --full")
	}
	return f.html.checkExtra()
}

// loadKey gives the options the auditor's key, which it returns, or else the home's own.
func (f *checkFlags) loadKey(a *app) (*client.AuditorKey, error) {
	if home, err := a.home(); err == nil {
		if secret, err := home.Secret(); err == nil {
			f.options.Key, f.options.Roots = secret.Verifier(), secret.Roots()
		}
	}
	if f.auditorKey == "" {
		return nil, nil
	}
	key, err := node.Load(f.auditorKey, client.ParseAuditorKey)
	if err != nil {
		return nil, err
	}
	f.options.Key = key.Verifier()
	return &key, nil
}

type auditResult struct {
	*audit.Report
	Bytes   uint64  `json:"bytes"`
	Seconds float64 `json:"seconds"`
}

// showReport prints a report, and writes its page if --html asks for one. A verdict other than a pass is an error.
func (a *app) showReport(f *checkFlags, page report.Page) error {
	if f.html.path != "" {
		if err := f.writePage(page); err != nil {
			return err
		}
	}
	r, cost := page.Report, page.Cost
	result := auditResult{Report: r, Bytes: cost.Bytes, Seconds: cost.Took.Seconds()}
	if err := emit(a, result, func(printer) { fmt.Print(report.Text(r, cost, useColour())) }); err != nil {
		return err
	}
	if r.Verdict != audit.Pass {
		return errReported
	}
	return nil
}

// writePage writes the report as a page, with the command that checks it again.
func (f *checkFlags) writePage(page report.Page) error {
	page.Checked = time.Now()
	if len(page.Report.Certificate) > 0 {
		page.Command = checking.VerifyCommand(f.html.path)
	}
	page.Command += checking.Thresholds(f.options)
	if f.auditorKey != "" {
		page.Command += " --auditor-key KEY"
	}
	return f.html.write(page.HTML())
}
