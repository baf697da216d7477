package main

import (
	"context"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/version"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/poet"
)

func (a *app) versionCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "version",
		Short:   "Show this build's version",
		Example: "  stornad version",
	}
	return a.command(command, func(context.Context, []string) error {
		build := struct {
			Version  string `json:"version"`
			Protocol int    `json:"protocol"`
			Go       string `json:"go"`
			Platform string `json:"platform"`
			SHANI    bool   `json:"sha_ni"`
			// LedgerFormat is the newest that this build follows.
			LedgerFormat int `json:"ledger_format"`
		}{version.String(), ledger.Format, runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH, poet.Accelerated(), ledger.NewestFormat}
		return emit(a, build, func(p printer) {
			p.line("stornad %s (protocol %d, ledger format %d, %s, %s, SHA-NI %t)", build.Version, build.Protocol, build.LedgerFormat, build.Go, build.Platform, build.SHANI)
		})
	})
}
