package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/cmd/internal/repeats"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/node"
)

// durationFlag adds a flag for a wait or an interval, in which m is minutes.
func durationFlag(command *cobra.Command, value *time.Duration, name, usage string) {
	command.Flags().Var((*units.DurationFlag)(value), name, usage)
}

// termFlag adds a flag for a length of time that could be months, which refuses a bare m.
func termFlag(command *cobra.Command, value *time.Duration, name, usage string) {
	command.Flags().Var((*units.TermFlag)(value), name, usage)
}

// transferFlags adds the flags of a command that moves chunks.
func (a *app) transferFlags(command *cobra.Command) {
	rateFlag := func(rate *uint64, name, usage string) {
		command.Flags().Func(name, usage, func(value string) (err error) {
			*rate, err = units.ParseRate(value)
			return err
		})
	}
	rateFlag(&a.rates.Upload, "limit-upload",
		"send at most this `rate` a second, such as 2MB or 10Mbit; a bare number is KiB")
	rateFlag(&a.rates.Download, "limit-download", "receive at most this `rate` a second, written as for --limit-upload")
	durationFlag(command, &a.patience, "patience",
		"how long to wait for a lost connection to come back (default: "+units.Duration(client.DefaultPatience)+")")
}

// parseMoment reads a date or time, or how long before now. It is in now's zone unless it names its own.
func parseMoment(value string, now time.Time) (units.Span, error) {
	ago, err := units.ParseTerm(value)
	if err == nil {
		return units.Span{First: now.Add(-ago), Last: now.Add(-ago)}, nil
	}
	if errors.Is(err, units.ErrAmbiguous) {
		return units.Span{}, err
	}
	span, err := units.ParseDate(value, now.Location())
	if errors.Is(err, units.ErrNoDate) {
		return span, fmt.Errorf("%w, or a duration such as 30d", err)
	}
	return span, err
}

func networkFlag(command *cobra.Command, source *string) {
	command.Flags().StringVar(source, "network", "", "the network's `file` or https URL, to work without a home")
}

// settingFlags adds a flag for each of these config keys, or for all, and returns what applies those given.
func settingFlags(command *cobra.Command, keys ...string) func(*node.Config) error {
	given := map[string]*[]string{}
	for _, setting := range node.Settings() {
		if len(keys) > 0 && !slices.Contains(keys, setting.Key) {
			continue
		}
		values := &[]string{}
		given[setting.Key] = values
		set := func(value string) error {
			if !setting.List() {
				*values = nil // a switch may be repeated
			}
			*values = append(*values, value)
			return nil
		}
		name := strings.ReplaceAll(setting.Key, "_", "-")
		if setting.Switch() {
			command.Flags().BoolFunc(name, setting.Help, set)
		} else {
			command.Flags().Func(name, setting.Help, set)
		}
		if setting.List() {
			repeats.Allow(command, name)
		}
	}
	return func(config *node.Config) error {
		for _, setting := range node.Settings() {
			if values := given[setting.Key]; values != nil && len(*values) > 0 {
				if err := config.Set(setting.Key, *values...); err != nil {
					return err
				}
			}
		}
		return nil
	}
}

// isOurFile reports whether an argument is one of our JSON files, rather than
// a volume's name. A volume often shares its name with the file that it stores.
func isOurFile(path string) bool { return strings.Contains(startOf(path), `"stornad"`) }

// isKind reports whether a path is one of our JSON files of that kind.
func isKind(path, kind string) bool {
	return strings.Contains(strings.Join(strings.Fields(startOf(path)), ""), `"stornad":"`+kind+`"`)
}

// startOf returns the first text of a plain file, or "".
func startOf(path string) string {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() {
		return ""
	}
	data, _ := text.ReadFile(path, text.MaxFile) // what cannot be read is none of our files
	// One of ours in an encoding that is refused still counts, so that loading it says what is wrong.
	unwidened := bytes.ReplaceAll(data, []byte{0}, nil)
	start, err := text.Normalize(data)
	if err != nil && bytes.HasPrefix(bytes.TrimSpace(unwidened), []byte("{")) {
		start = unwidened
	}
	return string(start[:min(len(start), 4096)])
}
