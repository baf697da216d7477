// Package fault marks the errors that only a change of input can cure.
package fault

import (
	"errors"
	"fmt"
)

// ErrInput matches every error made by Input and Inputf.
var ErrInput = errors.New("wrong usage, config or input")

type inputError struct{ error }

func (e inputError) Unwrap() []error { return []error{e.error, ErrInput} }

// Input marks err, keeping its text. It returns nil for nil.
func Input(err error) error {
	if err == nil {
		return nil
	}
	return inputError{err}
}

// Inputf is fmt.Errorf, marked.
func Inputf(format string, args ...any) error { return Input(fmt.Errorf(format, args...)) }
