package main

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/units"
)

func (a *app) checkCommand() *cobra.Command {
	var source string
	var options client.CheckOptions
	command := &cobra.Command{
		Use:   "check VOLUME",
		Short: "Check that every snapshot of a volume can be read",
		Long: `Walks the folders of every snapshot, and with --read-data fetches and verifies
the files' contents too. VOLUME is a name, or a share file. It names each damaged
path with its snapshots. The exit code is 1 if data is lost for good, and 3 if it
is only out of reach.`,
		Example: "  stornad check photos\n  stornad check photos --read-data=5%",
	}
	setReadData := func(value string) (err error) {
		options.ReadData, err = parseFraction(value)
		return err
	}
	command.Flags().Func("read-data",
		"read the contents too, or this `share` of them, such as 5% or 0.05", setReadData)
	command.Flags().Lookup("read-data").NoOptDefVal = "100%"
	networkFlag(command, &source)
	a.transferFlags(command)
	return a.command(command, func(ctx context.Context, args []string) error {
		return a.withHistory(ctx, args[0], source, func(h *client.History) error {
			found, err := h.Check(ctx, options)
			if found == nil {
				return err
			}
			result := checkResult{CheckResult: found, Damage: []damagedPath{}, readData: options.ReadData > 0}
			for _, d := range found.Damage {
				result.Damage = append(result.Damage, damagedPath{
					failedPath: failedPath{newPathJSON(d.Path), d.Reason},
					Snapshots:  append([]string{}, d.Snapshots...), // never null in JSON
				})
			}
			return cmp.Or(emit(a, result, result.print), err)
		})
	})
}

// parseFraction reads a share of a whole, as in 5%, 0.05 or 1/20.
func parseFraction(text string) (float64, error) {
	if percent, ok := strings.CutSuffix(strings.TrimSpace(text), "%"); ok {
		text = percent + "/100"
	}
	above, below, divided := strings.Cut(text, "/")
	if !divided {
		below = "1"
	}
	part, partErr := strconv.ParseFloat(strings.TrimSpace(above), 64)
	whole, wholeErr := strconv.ParseFloat(strings.TrimSpace(below), 64)
	share := part / whole
	inRange := part > 0 && share > 0 && share <= 1
	if partErr == nil && wholeErr == nil && inRange {
		return share, nil
	}
	return 0, errors.New("it is not a share above 0 and up to 100%, such as 5% or 0.05")
}

type damagedPath struct {
	failedPath
	Snapshots []string `json:"snapshots"`
}

type checkResult struct {
	*client.CheckResult
	Damage   []damagedPath `json:"damage"`
	readData bool
}

func (r checkResult) print(p printer) {
	p.line("Checked %s of \"%s\", with %s.", units.Count(r.Snapshots, "snapshot"), r.Volume, units.Count(r.Blobs, "blob"))
	if r.readData {
		p.line("Read %s of contents, %s.", units.Count(r.Read, "blob"), units.Size(r.ReadBytes))
	}
	for _, d := range r.Damage {
		where := ""
		if len(d.Snapshots) > 0 {
			where = ", in " + strings.Join(d.Snapshots, " ")
		}
		p.line("Damaged %s: %s%s", cmp.Or(d.Path, "."), d.Reason, where)
	}
	switch {
	case len(r.Damage) > 0:
	case r.readData:
		p.line("No damage was found.")
	default:
		p.line("No damage was found. The files' contents were not read; --read-data does that.")
	}
}
