package main

import (
	"errors"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/units"
)

// excludeFlags adds the flags that leave paths out, and returns what gives them, or nil if they leave out nothing.
func excludeFlags(command *cobra.Command) func() *client.Exclusions {
	var e client.Exclusions
	flags := command.Flags()
	flags.StringArrayVarP(&e.Patterns, "exclude", "e", nil, "leave out what matches this `pattern` below PATH; ./ anchors it at PATH, and / or ~ names a path; repeatable")
	flags.StringArrayVar(&e.IPatterns, "iexclude", nil, "the same, with a `pattern` that ignores case")
	flags.StringArrayVar(&e.Files, "exclude-file", nil, "read patterns from this `file`, one to a line; repeatable")
	flags.BoolVar(&e.Caches, "exclude-caches", false, "leave out the contents of folders that have a CACHEDIR.TAG")
	flags.StringArrayVar(&e.IfPresent, "exclude-if-present", nil, "the same for this marker, written as `name[:header]`; repeatable")
	flags.Func("exclude-larger-than", "leave out files over this `size`; k, m, g and t alone are powers of 1024", func(value string) (err error) {
		e.LargerThan, err = parseFileLimit(value)
		return err
	})
	flags.BoolVarP(&e.OneFileSystem, "one-file-system", "x", false, "do not descend into other file systems")
	return func() *client.Exclusions {
		if len(e.Patterns)+len(e.IPatterns)+len(e.Files)+len(e.IfPresent) == 0 && !e.Caches && !e.OneFileSystem && e.LargerThan == 0 {
			return nil
		}
		return &e
	}
}

var bareSuffix = regexp.MustCompile(`(?i)[\d\s][kmgt]$`)

// parseFileLimit reads a size in which a lone letter is binary, as restic has it.
func parseFileLimit(text string) (uint64, error) {
	if text = strings.TrimSpace(text); bareSuffix.MatchString(text) {
		text += "iB"
	}
	size, err := units.ParseSize(text)
	if err != nil || size == 0 {
		return 0, errors.New("it is not a size above 0, such as 500k, 1.5G or 2GB")
	}
	return size, nil
}
