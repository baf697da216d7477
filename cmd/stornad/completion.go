package main

import (
	"bytes"
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/fault"
)

func (a *app) completionCommand() *cobra.Command {
	command := &cobra.Command{
		Use:       "completion SHELL",
		Short:     "Print the completion script for bash, zsh, fish or powershell",
		Example:   "  source <(stornad completion bash)",
		ValidArgs: []string{"bash", "zsh", "fish", "powershell"},
	}
	return a.command(command, func(_ context.Context, args []string) error {
		root := command.Root()
		generate, known := map[string]func(io.Writer) error{
			"bash":       func(w io.Writer) error { return root.GenBashCompletionV2(w, true) },
			"zsh":        root.GenZshCompletion,
			"fish":       func(w io.Writer) error { return root.GenFishCompletion(w, true) },
			"powershell": root.GenPowerShellCompletionWithDesc,
		}[args[0]]
		if !known {
			return fault.Inputf("there is no completion for %q; choose bash, zsh, fish or powershell", args[0])
		}
		var script bytes.Buffer
		if err := generate(&script); err != nil {
			return err
		}
		return emit(a, script.String(), func(printer) { _, _ = script.WriteTo(os.Stdout) })
	})
}
