// Package repeatstest checks a program's whole command tree for flags that would drop a value.
package repeatstest

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/storna/storna/cmd/internal/repeats"
)

// CheckTree gives every flag of every command two values. Only lists may accept them. No command is run.
func CheckTree(t *testing.T, newRoot func() *cobra.Command) {
	var visit func(command *cobra.Command)
	visit = func(command *cobra.Command) {
		path := strings.Fields(command.CommandPath())[1:]
		check := func(flag *pflag.Flag) {
			t.Run(command.CommandPath()+" --"+flag.Name, func(t *testing.T) {
				checkFlag(t, newRoot(), path, flag.Name)
			})
		}
		command.LocalFlags().VisitAll(check)
		command.InheritedFlags().VisitAll(check)
		for _, child := range command.Commands() {
			visit(child)
		}
	}
	visit(newRoot())
}

func checkFlag(t *testing.T, root *cobra.Command, path []string, name string) {
	command, _, err := root.Find(path)
	if err != nil {
		t.Fatal(err)
	}
	// Parsing merges the inherited flags in.
	if err := command.ParseFlags(nil); err != nil {
		t.Fatal(err)
	}
	flag := command.Flags().Lookup(name)
	// No two values suit every flag, so the flag's own verdict on them is ignored.
	_ = flag.Value.Set("true")
	_ = flag.Value.Set("false")
	err = root.PersistentPreRunE(command, nil)
	switch {
	case repeats.IsList(flag) && err != nil:
		t.Errorf("the list refuses a second value: %v", err)
	case !repeats.IsList(flag) && (err == nil || !strings.Contains(err.Error(), "--"+name+" ")):
		t.Errorf("a second value gives %v", err)
	}
}
