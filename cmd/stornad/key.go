package main

import (
	"context"

	"github.com/spf13/cobra"
)

func (a *app) keyCommand() *cobra.Command {
	out := output{mode: 0o600}
	export := &cobra.Command{
		Use:     "export",
		Short:   "Write the owner's secret, which with network.json recovers every volume",
		Example: "  stornad key export -o stornad.key",
	}
	out.flags(export, "the key")
	return parent(&cobra.Command{Use: "key", Short: "Back up the owner's key"}, a.command(export, func(context.Context, []string) error {
		home, err := a.home()
		if err != nil {
			return err
		}
		secret, err := home.Secret()
		if err != nil {
			return err
		}
		return out.save(a, secret.Encode(), "Keep it and network.json off this machine. Whoever has it can read and delete your volumes.")
	}))
}
