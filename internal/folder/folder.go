// Package folder reads a file or folder into a snapshot, and writes it back.
//
// A Source is surveyed and then read. A Destination is written in three steps, which write.go begins: plan.go compares
// the snapshot with what is there, build.go makes all of it in a hidden stage, and merge.go moves it into place.
package folder

import (
	"errors"
	"io/fs"
	"os"
)

// A Problem is a path that could not be read or restored.
type Problem struct {
	// Path is slash-separated, and starts below the top of what was read or restored.
	Path string
	Err  error
}

// ErrProblems is returned together with the problems that stopped a read or a restore.
var ErrProblems = errors.New("some paths failed")

func withoutPath(err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return cause.Err
	}
	if cause, ok := errors.AsType[*os.LinkError](err); ok {
		return cause.Err
	}
	return err
}

// below is path.Join for a name that needs no cleaning.
func below(at, name string) string {
	if at == "" {
		return name
	}
	return at + "/" + name
}
