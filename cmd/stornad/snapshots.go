package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/units"
)

func (a *app) snapshotsCommand() *cobra.Command {
	var source string
	command := &cobra.Command{
		Use:     "snapshots VOLUME",
		Short:   "List a volume's snapshots, oldest first",
		Long:    "Lists the snapshots of VOLUME, which is a name or a share file, and the policy that keeps them.",
		Example: "  stornad snapshots photos\n  stornad snapshots photos --json | jq -r '.snapshots[].id'",
	}
	networkFlag(command, &source)
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.withHistory(ctx, args[0], source, func(h *client.History) error {
			snapshots := h.Snapshots()
			return emit(a, struct {
				Snapshots []client.SnapshotInfo `json:"snapshots"`
				Policy    policyJSON            `json:"policy"`
			}{snapshots, newPolicyJSON(h.Policy())}, func(p printer) {
				printSnapshots(p, snapshots)
				p.line("%s. The policy keeps %s.", units.Count(len(snapshots), "snapshot"), h.Policy().String())
			})
		})
	})
}

func printSnapshots(p printer, snapshots []client.SnapshotInfo) {
	p.line("ID\tTIME\tFILES\tSIZE\tSOURCE")
	for _, s := range snapshots {
		source, flaws := s.Source, ""
		if source == "" {
			source = "-"
		}
		if s.Partial {
			flaws += " (partial)"
		}
		if s.Damaged {
			flaws += " (damaged)"
		}
		p.line("%s%s\t%s\t%d\t%s\t%s", s.ID, flaws, units.Date(s.Time), s.Files, units.Size(s.Bytes), source)
	}
}
