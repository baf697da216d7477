// Package repeats makes a command line refuse a second value for a flag that takes one. Left to itself, pflag keeps
// the last value and drops the others without a word.
//
// A program calls Refuse on its finished command tree. Flags of pflag's slice and array types stay repeatable, and so
// do those that were passed to Allow.
package repeats

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// listAnnotation marks the flags that were passed to Allow.
const listAnnotation = "stornad_list"

// Allow marks a flag that collects its values by itself, such as one made with Func.
func Allow(command *cobra.Command, name string) {
	err := command.Flags().SetAnnotation(name, listAnnotation, nil)
	if err != nil {
		panic(err) // the caller has just defined the flag
	}
}

// IsList reports whether a flag takes several values.
func IsList(flag *pflag.Flag) bool {
	_, isSlice := flag.Value.(pflag.SliceValue)
	_, allowed := flag.Annotations[listAnnotation]
	return isSlice || allowed
}

// Refuse makes root, and every command under it, fail before it runs if a flag that is no list was given twice.
// It uses root's PersistentPreRunE.
func Refuse(root *cobra.Command) {
	record(root)
	// The values are counted afterwards, and not refused as they come, since shell completion parses a line twice.
	cobra.EnableTraverseRunHooks = true
	root.PersistentPreRunE = func(command *cobra.Command, _ []string) error {
		var err error
		command.Flags().VisitAll(func(flag *pflag.Flag) {
			if err == nil {
				err = check(flag)
			}
		})
		return err
	}
}

// A recorder is a flag's value that remembers what it was given.
type recorder struct {
	pflag.Value
	given []string
}

func (r *recorder) Set(text string) error {
	r.given = append(r.given, text)
	return r.Value.Set(text)
}

// record puts a recorder on each flag of a command tree that is no list.
func record(command *cobra.Command) {
	wrap := func(flag *pflag.Flag) {
		_, wrapped := flag.Value.(*recorder)
		if !wrapped && !IsList(flag) {
			flag.Value = &recorder{Value: flag.Value}
		}
	}
	command.Flags().VisitAll(wrap)
	command.PersistentFlags().VisitAll(wrap)
	for _, child := range command.Commands() {
		record(child)
	}
}

func check(flag *pflag.Flag) error {
	value, ok := flag.Value.(*recorder)
	if !ok {
		return nil
	}
	given := value.given
	// A switch takes no value, so it may be repeated unless it contradicts itself.
	if flag.NoOptDefVal != "" {
		given = slices.Compact(slices.Clone(given))
	}
	if len(given) > 1 {
		return fmt.Errorf("--%s takes one value, but was given %q and %q", flag.Name, given[0], given[1])
	}
	return nil
}
