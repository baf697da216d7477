package client

import (
	"errors"

	"github.com/storna/storna/internal/folder"
)

// ErrIncomplete reports a put or a restore that kept going, and finished with paths left out.
var ErrIncomplete = folder.ErrIncomplete

// A PathsError names the paths that a put could not read, or that could not be restored.
// If it matches ErrIncomplete the rest was done, and a result comes with it.
type PathsError struct {
	Paths []FailedPath
	cause error
}

// A FailedPath is one of them. Path may hold any bytes.
type FailedPath struct{ Path, Reason string }

func (e *PathsError) Error() string { return e.cause.Error() }

func (e *PathsError) Unwrap() []error { return []error{e.cause} }

// MaxNamedPaths is how many of its paths the text of a PathsError names.
const MaxNamedPaths = folder.MaxNamedPaths

// withPaths turns an error that names paths into a *PathsError, and leaves any other as it is.
func withPaths(err error) error {
	failed, ok := errors.AsType[*folder.PathsError](err)
	if !ok {
		return err
	}
	public := &PathsError{cause: err}
	for _, path := range failed.Paths {
		public.Paths = append(public.Paths, FailedPath(path))
	}
	return public
}
