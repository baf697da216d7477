package main

import (
	"context"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

	"github.com/storna/storna/internal/plumbing/version"
)

// manCommand is for packagers.
func (a *app) manCommand() *cobra.Command {
	command := &cobra.Command{Use: "man DIR", Short: "Write the manual pages into a folder", Example: "  stornad man .", Hidden: true}
	return a.command(command, func(_ context.Context, args []string) error {
		command.Root().DisableAutoGenTag = true
		return doc.GenManTree(command.Root(), &doc.GenManHeader{Section: "1", Source: "stornad " + version.String(), Manual: "stornad"}, args[0])
	})
}
