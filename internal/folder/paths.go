package folder

import (
	"errors"
	"fmt"
	"strings"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/stripe"
)

// ErrIncomplete reports a put or a restore that kept going, and finished with paths left out.
var ErrIncomplete = errors.New("finished with paths left out")

// MaxNamedPaths is how many of its paths the text of a PathsError names.
const MaxNamedPaths = 10

// A PathsError names the paths that could not be read or restored.
type PathsError struct {
	Paths   []FailedPath
	message string
	causes  []error
}

// A FailedPath is one of them, as the user knows it.
type FailedPath struct{ Path, Reason string }

func (e *PathsError) Error() string { return e.message }

func (e *PathsError) Unwrap() []error { return e.causes }

// NewPathsError lists problems under the names that show gives their paths. Incomplete or Stopped then words it.
func NewPathsError(problems []Problem, show func(string) string) *PathsError {
	e := &PathsError{}
	for _, problem := range problems {
		e.Paths = append(e.Paths, FailedPath{show(problem.Path), ReasonOf(problem.Err)})
	}
	return e
}

// ReasonOf returns what a list of failed paths says of an error.
func ReasonOf(err error) string {
	if errors.Is(err, stripe.ErrLost) {
		return "lost"
	}
	return err.Error()
}

// Incomplete words the error for work that was finished without the paths.
func (e *PathsError) Incomplete() error {
	e.message = "finished, with " + units.Count(len(e.Paths), "path") + " left out"
	e.causes = []error{ErrIncomplete}
	return e
}

// Stopped words the error for work that the paths prevented.
func (e *PathsError) Stopped(verb, advice string, causes ...error) error {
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
