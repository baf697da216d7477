package stripe

import (
	"errors"
	"fmt"
)

var (
	// ErrUnrecoverable reports a stripe of which too few chunks could be fetched.
	ErrUnrecoverable = errors.New("too few storage nodes have the data")
	// ErrLost reports data that is gone for good.
	ErrLost = errors.New("data is lost")
	// ErrDropped reports bytes that the volume no longer lists.
	ErrDropped = errors.New("the volume no longer holds it")
	// ErrSuperseded reports a stripe that the nodes were right to free, since a newer version has dropped it.
	ErrSuperseded = fmt.Errorf("%w any more, since the volume changed while it was read; run the command again", ErrUnrecoverable)
)

// A Hole is bytes that could not be fetched. What lies around them may still be.
type Hole struct {
	Err error
	// Final says that trying again will not help.
	Final bool
}

func (h *Hole) Error() string { return h.Err.Error() }

func (h *Hole) Unwrap() error { return h.Err }

// Lost returns the final hole that cause has made.
func Lost(cause error) error { return &Hole{Err: fmt.Errorf("%w: %w", ErrLost, cause), Final: true} }

// IsHole reports whether err concerns only some bytes.
func IsHole(err error) bool { return errors.As(err, new(*Hole)) }

// isGone reports a final hole that is not a forgery, behind which other nodes may still have the true bytes.
func isGone(err error) bool { return IsFinal(err) && !errors.Is(err, ErrMismatch) }

// IsFinal reports whether err is a final hole.
func IsFinal(err error) bool {
	hole, ok := errors.AsType[*Hole](err)
	return ok && hole.Final
}
