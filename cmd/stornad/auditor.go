package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/units"
)

func (a *app) auditorCommand() *cobra.Command {
	return parent(&cobra.Command{Use: "auditor", Short: "Let someone audit a delegated volume, or stop them"}, a.grantCommand(), a.revokeCommand())
}

func (a *app) grantCommand() *cobra.Command {
	out := output{mode: 0o600}
	command := &cobra.Command{
		Use:   "grant VOLUME",
		Short: "Write the key that verifies a delegated volume's answers",
		Long: `Writes the key that verifies the volume's answers from its last revocation on.
It cannot read the volume. All of a volume's auditors get the same key.`,
		Example: "  stornad auditor grant diary -o diary.auditor",
	}
	out.flags(command, "the auditor's key")
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.export(&out, "With it and network.json an auditor can audit the volume, but not read it. Keep it from the storage nodes.", func(c *client.Client) (encoder, error) {
			return c.Grant(ctx, args[0])
		})
	})
}

func (a *app) revokeCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "revoke VOLUME",
		Short: "Replace a delegated volume's auditor's key",
		Long: `Makes every key granted so far useless for later slots. It checks and rewrites 80
bytes for each chunk, and moves no data. All of the volume's nodes must be up.`,
		Example: "  stornad auditor revoke diary",
	}
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.asOwner(func(c *client.Client) error {
			result, err := c.Revoke(ctx, args[0])
			if err != nil {
				return err
			}
			return emit(a, result, func(p printer) {
				p.line("Revoked: old keys verify nothing of \"%s\" from slot %d on. Rewrote %s.", result.Volume, result.From, units.Count(result.Tags, "tag"))
				p.line("`stornad auditor grant` writes the new key.")
			})
		})
	})
}
