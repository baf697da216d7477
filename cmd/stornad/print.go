package main

import (
	"fmt"
	"io"
	"os"
	"sync"
	"text/tabwriter"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/storna/storna/internal/plumbing/text"
)

// emit prints a command's result: value with --json, and otherwise what human writes.
func emit[T any](a *app, value T, human func(p printer)) error {
	a.endProgress()
	a.printed = true
	if a.json {
		_, err := os.Stdout.Write(text.EncodeJSON(value))
		return err
	}
	columns := newColumns(os.Stdout)
	human(printer{columns})
	return columns.Flush()
}

func newColumns(out io.Writer) *tabwriter.Writer { return tabwriter.NewWriter(out, 0, 0, 2, ' ', 0) }

// A printer writes lines in which tabs separate columns. No argument can break out of its place.
type printer struct{ out io.Writer }

func (p printer) line(format string, args ...any) {
	for i, arg := range args {
		if s, ok := arg.(string); ok {
			args[i] = text.Safe(s)
		}
	}
	fmt.Fprintf(p.out, format+"\n", args...)
}

// note tells the user something on the side.
func (a *app) note(message string) {
	a.endProgress()
	fmt.Fprintln(os.Stderr, text.Safe(message))
}

func isTerminal(file *os.File) bool {
	return term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb"
}

func useColour() bool { return isTerminal(os.Stdout) && os.Getenv("NO_COLOR") == "" }

var drawsBars = sync.OnceValue(func() bool { return isTerminal(os.Stderr) })

// progress draws a bar on a terminal. A total of 0 is unknown.
func (a *app) progress(done, total uint64) {
	if !drawsBars() {
		return
	}
	a.mu.Lock()
	if a.bar == nil {
		a.bar = newBar(total)
	}
	_ = a.bar.Set64(int64(done)) // a bar that cannot be drawn is no reason to stop
	a.mu.Unlock()
	if total > 0 && done >= total {
		a.endProgress()
	}
}

func newBar(total uint64) *progressbar.ProgressBar {
	size := int64(total)
	if total == 0 {
		size = -1
	}
	return progressbar.NewOptions64(size,
		progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionShowBytes(true),
		progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(24),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionClearOnFinish(),
	)
}

func (a *app) endProgress() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.bar != nil {
		_ = a.bar.Finish()
		a.bar = nil
	}
}
