package folder

import (
	"errors"
	"io"
	"os"
	"slices"
	"strings"
)

const namesPerRun = 1 << 15

// names holds a folder's names in little more than their own bytes. Each string is a sorted
// run of them, each ended by a zero byte. The runs are kept sorted too, and so by their first names.
type names []string

func readNames(dir *os.File, perRun int) (runs names, err error) {
	for {
		batch, err := dir.Readdirnames(perRun)
		if errors.Is(err, io.EOF) {
			slices.Sort(runs)
			return runs, nil
		} else if err != nil {
			return nil, err
		}
		slices.Sort(batch)
		runs = append(runs, strings.Join(append(batch, ""), "\x00"))
	}
}

// drain yields the names in byte order, and each once: a folder that changes while it is listed can repeat one.
func (runs names) drain(yield func(string) bool) {
	for last := ""; len(runs) > 0; {
		name, rest, _ := strings.Cut(runs[0], "\x00")
		if rest == "" {
			runs = runs[1:]
		} else {
			at, _ := slices.BinarySearch(runs[1:], rest)
			copy(runs, runs[1:at+1])
			runs[at] = rest
		}
		if name != last && !yield(name) {
			return
		}
		last = name
	}
}
