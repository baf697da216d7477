package main

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/cmd/internal/repeats"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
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
	rateFlag(&a.rates.Upload, "limit-upload", "send at most this `rate` a second, such as 2MB or 10Mbit; a bare number is KiB")
	rateFlag(&a.rates.Download, "limit-download", "receive at most this `rate` a second, written as for --limit-upload")
	durationFlag(command, &a.patience, "patience", "how long to wait for a lost connection to come back (default: "+units.Duration(client.DefaultPatience)+")")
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

// An output is a file that a command writes whole or not at all. "-" is standard output.
type output struct {
	path  string
	mode  fs.FileMode
	force bool
	// kind, if set, is how a file starts that may be replaced without force: one of our own that holds no secret.
	kind string
}

func (o *output) flags(command *cobra.Command, what string) {
	command.Flags().StringVarP(&o.path, "output", "o", "", "`file` to write "+what+" to, or - for standard output")
	command.Flags().BoolVar(&o.force, "force", false, "replace the file if it exists")
	_ = command.MarkFlagRequired("output") // the flag was just defined
}

// check fails early, before any work is done for the file.
func (o *output) check() error {
	if o.path == "-" {
		return nil
	}
	if parent, err := os.Stat(filepath.Dir(o.path)); err != nil || !parent.IsDir() {
		return fault.Inputf("the folder %s does not exist; create it first", filepath.Dir(o.path))
	}
	info, err := os.Stat(o.path)
	switch {
	case err != nil:
		return nil
	case !info.Mode().IsRegular():
		return fault.Inputf("%s is not a plain file; name the file to write", o.path)
	case o.force || info.Size() == 0 || o.holdsOwnKind():
		return nil
	}
	return fault.Inputf("%s exists; choose another path, or pass --force to replace it", o.path)
}

// checkExtra is check for a file that may be asked for besides the command's usual output.
func (o *output) checkExtra() error {
	switch o.path {
	case "":
		return nil
	case "-":
		return fault.Inputf("standard output is taken by the command's result; name a file")
	}
	return o.check()
}

func (o *output) holdsOwnKind() bool {
	file, err := os.Open(o.path)
	if err != nil {
		return false
	}
	defer file.Close()
	start := make([]byte, len(o.kind))
	_, err = io.ReadFull(file, start)
	return err == nil && o.kind != "" && string(start) == o.kind
}

func (o *output) write(data []byte) error {
	return o.stream(func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

func (o *output) stream(write func(io.Writer) error) error {
	if o.path == "-" {
		return write(os.Stdout)
	}
	if err := o.check(); err != nil {
		return err
	}
	durable.RemoveStale(filepath.Dir(o.path))
	return durable.Disk{}.Stream(o.path, o.mode, write)
}

// save writes the file and says so, unless the file itself is the command's output.
func (o *output) save(a *app, data []byte, said string) error {
	if err := o.write(data); err != nil || o.path == "-" {
		return err
	}
	return emit(a, struct {
		File string `json:"file"`
	}{o.path}, func(p printer) { p.line("Wrote %s. %s", o.path, said) })
}

// An encoder is something that an owner exports.
type encoder interface{ Encode() []byte }

// export saves what the home's client makes.
func (a *app) export(out *output, said string, produce func(*client.Client) (encoder, error)) error {
	if err := out.check(); err != nil {
		return err
	}
	return a.asOwner(func(c *client.Client) error {
		made, err := produce(c)
		if err != nil {
			return err
		}
		return out.save(a, made.Encode(), said)
	})
}

// isOurFile reports whether an argument is one of our JSON files, rather than
// a volume's name. A volume often shares its name with the file that it stores.
func isOurFile(path string) bool { return strings.Contains(startOf(path), `"stornad"`) }

// isKind reports whether a path is one of our JSON files of that kind.
func isKind(path, kind string) bool {
	return strings.Contains(strings.Join(strings.Fields(startOf(path)), ""), `"stornad":"`+kind+`"`)
}

func startOf(path string) string {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return ""
	}
	data, _ := text.ReadFile(path, text.MaxFile)
	data, _ = text.Normalize(data)
	return string(data[:min(len(data), 4096)])
}
