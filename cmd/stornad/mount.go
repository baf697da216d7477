package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/mount"
	"github.com/storna/storna/internal/plumbing/units"
)

// mountPatience is short, since a program is kept waiting for all of it.
const mountPatience = 20 * time.Second

func (a *app) mountCommand() *cobra.Command {
	var source string
	command := &cobra.Command{
		Use:   "mount VOLUME DIR",
		Short: "Show a volume's snapshots as read-only folders",
		Long: `Mounts VOLUME at the empty folder DIR, and runs until it is interrupted or DIR is
unmounted. VOLUME is a name, or a share file. DIR/latest is the newest snapshot,
and DIR/snapshots has them all. Both follow the volume, within a slot or two; a
file or folder that is open keeps its snapshot.

Only what is read is fetched. What cannot be is an I/O error, and the reason is
printed here. It needs FUSE: on Debian, the package fuse3.`,
		Example: `  stornad mount photos /mnt/photos`,
	}
	networkFlag(command, &source)
	a.transferFlags(command)
	command.Flags().Lookup("patience").Usage = "how long a read waits for a lost connection to come back (default: " +
		units.Duration(mountPatience) + ")"
	return a.command(command, func(ctx context.Context, args []string) error {
		if err := mount.Check(args[1]); err != nil {
			return err
		}
		if a.patience == 0 {
			a.patience = mountPatience
		}
		return a.withHistory(ctx, args[0], source, func(h *client.History) error {
			config := mount.Config{
				Dir:    args[1],
				Shared: isShare(args[0], source),
				Warn:   a.note,
				Ready:  func() error { return a.printMounted(h, args[1]) },
			}
			_, err := inOrder(a, func() (struct{}, error) { return struct{}{}, mount.Serve(ctx, h, config) })
			return err
		})
	})
}

func (a *app) printMounted(h *client.History, dir string) error {
	name, snapshots := h.Volume().Name, h.Snapshots()
	return emit(a, struct {
		Volume    string                `json:"volume"`
		Dir       string                `json:"dir"`
		Snapshots []client.SnapshotInfo `json:"snapshots"`
	}{name, dir, snapshots}, func(p printer) {
		p.line("Mounted \"%s\", with %s, at %s. Press Ctrl-C to unmount it.",
			name, units.Count(len(snapshots), "snapshot"), dir)
	})
}
