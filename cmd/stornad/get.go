package main

import (
	"cmp"
	"context"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/units"
)

func (a *app) getCommand() *cobra.Command {
	var source string
	var which client.Selector
	var options client.GetOptions
	var paths []string
	command := &cobra.Command{
		Use:   "get VOLUME OUT",
		Short: "Restore a volume, or part of one",
		Long: `Restores VOLUME to OUT, which becomes the file or folder; - is standard output.
VOLUME is a name, or a share file. Dead, slow and lying nodes are worked
around, and a get that fails leaves nothing behind. If files are lost for good
it names them, with exit code 1.

OUT must be new or empty. --force restores into what is there: it overwrites
what the snapshot has, and leaves the rest. --delete removes the rest too, but
never what that snapshot's put left out.

One --path makes OUT that file or folder. Several keep their places under OUT.

It restores the newest snapshot, unless --snapshot or --at chooses another. A date
alone means the end of that day.`,
		Example: `  stornad get photos ~/restored
  stornad get photos beach.jpg --path 2026/beach.jpg
  stornad get photos ~/photos --path 2025 --path 2026 --force
  stornad get photos ~/last-spring --at 2026-04-30
  stornad get photos.share out --network network.json`,
	}
	command.Flags().StringArrayVar(&paths, "path", nil, "restore only this file or folder of the volume; repeatable")
	command.Flags().BoolVar(&options.Force, "force", false, "overwrite what OUT has of the snapshot, and leave the rest")
	command.Flags().BoolVar(&options.Delete, "delete", false,
		"like --force, and also remove what the snapshot lacks, unless its put left that out")
	command.Flags().BoolVar(&options.KeepGoing, "keep-going", false,
		"restore what can be, and list the rest; exit code 4 if there is any")
	selectorFlags(command, &which)
	networkFlag(command, &source)
	a.transferFlags(command)
	return a.command(command, func(ctx context.Context, args []string) error {
		volume, out := args[0], args[1]
		if err := a.checkGet(out, paths, options); err != nil {
			return err
		}
		return a.withSnapshot(ctx, volume, source, which, func(s *client.Snapshot) error {
			return a.get(ctx, s, out, paths, options)
		})
	})
}

// checkGet refuses an OUT and --path flags that do not go together.
func (a *app) checkGet(out string, paths []string, options client.GetOptions) error {
	toStdout := out == "-"
	switch {
	case out == "", toStdout && a.json:
		return fault.Inputf("name a path as OUT, or - without --json")
	case slices.Contains(paths, "") && (len(paths) > 1 || options.Delete):
		return fault.Inputf("a --path is empty; pass . for the whole volume")
	case toStdout && len(paths) > 1:
		return fault.Inputf("only one file can be written to standard output; pass one --path, or name a folder as OUT")
	}
	return nil
}

type getResult struct {
	*client.GetResult
	LeftOut []failedPath `json:"left_out"`
}

// get restores some paths of a snapshot to out, or all of it if there are none.
func (a *app) get(ctx context.Context, s *client.Snapshot, out string, paths []string, options client.GetOptions) error {
	if len(paths) == 1 {
		options.Path = paths[0]
	}
	if out == "-" {
		_, err := s.Copy(ctx, os.Stdout, options.Path)
		return err
	}
	restored, err := inOrder(a, func() (*client.GetResult, error) {
		if len(paths) > 1 {
			return s.RestorePaths(ctx, out, paths, options)
		}
		return s.Restore(ctx, out, options)
	})
	if restored == nil {
		return err
	}
	result := getResult{GetResult: restored, LeftOut: failedPaths(err)}
	printErr := emit(a, result, func(p printer) {
		p.line("Restored %s, %s, to %s.", units.Count(result.Files, "file"), units.Size(result.Bytes), out)
		if options.Delete {
			p.line("Deleted %s that the snapshot lacks.", units.Count(result.Deleted, "path"))
		}
		printLeftOut(p, result.LeftOut)
	})
	return cmp.Or(printErr, err)
}
