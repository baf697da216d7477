//go:build !linux && !darwin

package folder

import (
	"errors"
	"os"
)

var errNoAttribute = errors.New("no such attribute")

func attributesOf(*os.File) attributed {
	return attributed{
		list: func([]byte) (int, error) { return 0, nil },
		set:  func(string, []byte) error { return errors.ErrUnsupported },
	}
}

func attributesOfLink(place, string, string) attributed { return attributesOf(nil) }

func findData(_ *os.File, from, size uint64) (start, end uint64) { return from, size }

func keepsChangeTimes(string) bool { return false }

func disinherit(string) {}

func wholeFlush(*os.File) func() error { return nil }
