package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/cmd/internal/checking"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/node/report"
)

func (a *app) verifyCommand() *cobra.Command {
	var f checkFlags
	command := &cobra.Command{
		Use:   "verify CERTIFICATE",
		Short: "Check a saved audit, offline",
		Long: `Checks a file that audit --save wrote, or the certificate inside a page that
audit --html wrote. The text of such a page is not read.`,
		Example: "  stornad verify photos.cert --network network.json",
	}
	f.add(command, "fewest slots per node that the certificate must open",
		"accept a quick certificate, and skip the samples of one that has tallies")
	return a.command(command, func(ctx context.Context, args []string) error {
		if err := f.check(command); err != nil {
			return err
		}
		if _, err := f.loadKey(a); err != nil {
			return err
		}
		file, err := text.ReadFile(args[0], report.MaxBytes)
		if err != nil {
			return err
		}
		network, err := a.network(ctx, f.network)
		if err != nil {
			return err
		}
		page, err := checking.Verify(network.Genesis, args[0], file, f.options)
		if err != nil {
			return err
		}
		return a.showReport(&f, page)
	})
}
