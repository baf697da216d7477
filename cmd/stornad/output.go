package main

import (
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
)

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
	if o.kind == "" {
		return false
	}
	file, err := os.Open(o.path)
	if err != nil {
		return false
	}
	defer file.Close()
	start := make([]byte, len(o.kind))
	_, err = io.ReadFull(file, start)
	return err == nil && string(start) == o.kind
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
	if err := o.write(data); err != nil {
		return err
	}
	if o.path == "-" {
		return nil
	}
	result := struct {
		File string `json:"file"`
	}{o.path}
	return emit(a, result, func(p printer) { p.line("Wrote %s. %s", o.path, said) })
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
