package main

import (
	"context"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
)

func (a *app) lsCommand() *cobra.Command {
	var source string
	var which client.Selector
	var all bool
	command := &cobra.Command{
		Use:     "ls [VOLUME]",
		Short:   "List your volumes, or the files in one",
		Example: "  stornad ls\n  stornad ls photos\n  stornad ls photos --snapshot 3f9a",
	}
	command.Flags().BoolVar(&all, "all", false, "list removed volumes too")
	selectorFlags(command, &which)
	networkFlag(command, &source)
	return a.command(command, func(ctx context.Context, args []string) error {
		if len(args) == 1 {
			return a.withSnapshot(ctx, args[0], source, which, func(s *client.Snapshot) error {
				return emitEach(a, s.Walk(ctx), newFileJSON, printFile)
			})
		}
		if which.ID != "" || !which.At.IsZero() {
			return fault.Inputf("--snapshot and --at choose among one volume's snapshots; name the volume")
		}
		return a.asOwner(func(c *client.Client) error {
			volumes, err := c.List(ctx)
			if err != nil {
				return err
			}
			if !all {
				volumes = withoutRemoved(volumes)
			}
			return emit(a, volumes, func(p printer) { printVolumes(p, volumes) })
		})
	})
}

func withoutRemoved(volumes []client.VolumeInfo) []client.VolumeInfo {
	return slices.DeleteFunc(volumes, func(v client.VolumeInfo) bool { return v.State == client.Removed })
}

func printVolumes(p printer, volumes []client.VolumeInfo) {
	if len(volumes) == 0 {
		p.line("You have no volumes. Store one with `stornad put PATH --name NAME`.")
		return
	}
	p.line("VOLUME\tSIZE\tCODE\tNODES\tSTATE\tUNTIL\tANSWERS\tSPARE NODES")
	for _, v := range volumes {
		if v.State == client.Unreadable {
			printUnreadable(p, &v)
			continue
		}
		p.line("%s\t%s\t%d+%d\t%d\t%s\t%s\t%s\t%d",
			v.Name, units.Size(v.Bytes), v.Data, v.Parity, len(v.Deals), v.State, units.Date(v.Ends), v.Answers, v.Survives)
	}
	gap := "\n"
	for i := range volumes {
		for _, sentence := range describeCustody(&volumes[i]) {
			p.line(gap+"%s", sentence)
			gap = ""
		}
	}
	printAlerts(p, volumeAlerts(volumes, true))
}

// printUnreadable prints a row with only what the ledger shows in the clear.
func printUnreadable(p printer, v *client.VolumeInfo) {
	if v.Version == 0 {
		p.line("%s\t-\t-\t-\t%s\t-\t-\t-", v.Name, v.State)
		return
	}
	p.line("%s\t-\t-\t%d\t%s\t%s\t-\t-", v.Name, len(v.Deals), v.State, units.Date(v.Ends))
}

type fileJSON struct {
	pathJSON
	Type     string    `json:"type"`
	Mode     string    `json:"mode"`
	Size     uint64    `json:"size"`
	Modified time.Time `json:"modified,omitzero"`
	Target   string    `json:"target,omitempty"`
}

var fileTypes = map[fs.FileMode]string{0: "file", fs.ModeDir: "folder", fs.ModeSymlink: "link"}

func newFileJSON(f client.File) fileJSON {
	row := fileJSON{
		pathJSON: newPathJSON(f.Path),
		Type:     fileTypes[f.Mode.Type()],
		Mode:     fmt.Sprintf("%04o", f.Mode.Perm()),
		Size:     f.Size,
		Target:   f.Target,
	}
	if year := f.Modified.UTC().Year(); year >= 0 && year <= 9999 { // JSON has no other years
		row.Modified = f.Modified.UTC()
	}
	return row
}

func printFile(p printer, f client.File) {
	size, modified, suffix := units.Size(f.Size), "-", ""
	if f.Mode.IsDir() {
		size, suffix = "-", "/"
	} else if f.Target != "" {
		size, suffix = "-", " -> "+f.Target
	}
	if !f.Modified.IsZero() {
		modified = units.Date(f.Modified)
	}
	p.line("%s\t%s\t%s\t%s%s", f.Mode, size, modified, f.Path, suffix)
}
