package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"iter"
	"os"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/text"
)

// alignedRows is how many rows are held back to line up their columns.
const alignedRows = 4096

// emitEach is emit for a list too long to hold. It prints whatever rows come, and with --json a whole
// array, even if some fail; but a failure with no row at all prints nothing.
func emitEach[Row, JSON any](a *app, rows iter.Seq2[Row, error], asJSON func(Row) JSON, human func(printer, Row)) (failure error) {
	out := bufio.NewWriter(os.Stdout) // it keeps its first error for Flush
	columns, count, separator := newColumns(out), 0, "[\n  "
	for row, err := range rows {
		if err != nil {
			if failure == nil || errors.Is(err, client.ErrLost) && !errors.Is(failure, client.ErrLost) {
				failure = err
			}
			continue
		}
		if a.json {
			value := bytes.TrimSpace(text.EncodeJSON(asJSON(row)))
			_, _ = out.WriteString(separator)
			_, _ = out.Write(bytes.ReplaceAll(value, []byte("\n"), []byte("\n  ")))
			separator = ",\n  "
		} else {
			human(printer{columns}, row)
		}
		if count++; count%alignedRows == 0 {
			a.endProgress()
			a.printed = true
			_ = columns.Flush()
			if err := out.Flush(); err != nil {
				return err
			}
		}
	}
	if count == 0 && failure != nil {
		return failure
	}
	a.endProgress()
	if a.printed = true; a.json && count == 0 {
		_, _ = out.WriteString("[]\n")
	} else if a.json {
		_, _ = out.WriteString("\n]\n")
	}
	_ = columns.Flush()
	if err := out.Flush(); failure == nil {
		return err
	}
	if errors.Is(failure, context.Canceled) {
		return errInterrupted
	}
	return failure
}
