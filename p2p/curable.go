package p2p

import (
	"errors"
)

// Curable reports a failure that says nothing about what a node holds, so that trying again may help.
func Curable(err error) bool {
	return errors.Is(err, ErrUnreachable) || errors.Is(err, ErrInterrupted) || errors.Is(err, Busy)
}
