package main

import (
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/ledger/audit"
)

func TestEveryCommandHasAnExample(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(command *cobra.Command) {
		if !strings.Contains(command.Example, command.CommandPath()) {
			t.Errorf("%s has none", command.CommandPath())
		}
		for _, child := range command.Commands() {
			visit(child)
		}
	}
	visit(new(app).root())
}

func TestBounds(t *testing.T) {
	now := time.Date(2026, 3, 31, 0, 0, 0, 0, time.UTC)
	day := now.AddDate(0, 0, -30)
	for text, want := range map[string][2]time.Duration{
		"2026-03-01":              {0, 24*time.Hour - time.Millisecond},
		"2026-03-01 00:01":        {time.Minute, 2*time.Minute - time.Millisecond},
		"2026-03-01 00:00:05 UTC": {5 * time.Second, 6*time.Second - time.Millisecond},
		"2026-03-01T00:00:00.5Z":  {time.Second / 2, time.Second / 2},
		"30D":                     {0, 0},
	} {
		for i, last := range []bool{false, true} {
			if got, err := parseBound(text, last, now); err != nil || got != audit.AtTime(day.Add(want[i])) {
				t.Errorf("%s, last %t: %v, %v", text, last, got, err)
			}
		}
	}
	for _, text := range []string{"", "01/02/2026", "-1", "yesterday"} {
		if _, err := parseBound(text, false, now); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}
