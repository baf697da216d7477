package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/storna/storna/cmd/internal/repeats/repeatstest"
)

func TestRepeatedFlagsAreRefused(t *testing.T) {
	repeatstest.CheckTree(t, func() *cobra.Command { return new(app).root() })
}

func TestTermFlagsRefuseABareM(t *testing.T) {
	for _, flag := range []string{"--for", "--history"} {
		t.Run(flag, func(t *testing.T) {
			root := new(app).root()
			if err := root.ParseFlags([]string{flag, "6m"}); err == nil || !strings.Contains(err.Error(), "6mo") {
				t.Errorf("6m gives %v", err)
			}
			if err := root.ParseFlags([]string{flag, "6mo"}); err != nil {
				t.Error(err)
			}
		})
	}
}
