package client

import (
	"errors"
	"fmt"
	"strings"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/units"
)

// ErrIncomplete reports a put or a restore that kept going, and finished with paths left out.
var ErrIncomplete = errors.New("finished with paths left out")

// A PathsError names the paths that a put could not read, or that could not be restored.
// If it matches ErrIncomplete the rest was done, and a result comes with it.
type PathsError struct {
	Paths   []FailedPath
	message string
	causes  []error
}

// A FailedPath is one of them. Path may hold any bytes.
type FailedPath struct{ Path, Reason string }

func (e *PathsError) Error() string { return e.message }

func (e *PathsError) Unwrap() []error { return e.causes }

// MaxNamedPaths is how many of its paths the text of a PathsError names.
const MaxNamedPaths = 10

// pathsError lists problems under the names that show gives their paths.
func pathsError(problems []folder.Problem, show func(string) string) *PathsError {
	e := &PathsError{}
	for _, problem := range problems {
		e.Paths = append(e.Paths, FailedPath{show(problem.Path), reasonOf(problem.Err)})
	}
	return e
}

func reasonOf(err error) string {
	if errors.Is(err, ErrLost) {
		return "lost"
	}
	return err.Error()
}

// incomplete words the error for work that was finished without the paths.
func (e *PathsError) incomplete() error {
	e.message, e.causes = "finished, with "+units.Count(len(e.Paths), "path")+" left out", []error{ErrIncomplete}
	return e
}

// stopped words the error for work that the paths prevented.
func (e *PathsError) stopped(verb, advice string, causes ...error) error {
	var names []string
	for _, failed := range e.Paths[:min(len(e.Paths), MaxNamedPaths)] {
		names = append(names, fmt.Sprintf("%s (%s)", failed.Path, failed.Reason))
	}
	if more := len(e.Paths) - len(names); more > 0 {
		names = append(names, "and "+units.Count(more, "more path"))
	}
	e.message, e.causes = fmt.Sprintf("cannot %s %s; %s", verb, strings.Join(names, ", "), advice), causes
	return e
}
