//go:build !unix

package folder

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// setTime leaves alone what cannot be set portably: a link's own time, and one that os.Chtimes would wrap.
func (p place) setTime(name string, modified time.Time) error {
	info, err := p.root.Lstat(name)
	if err != nil || info.Mode()&fs.ModeSymlink != 0 || !time.Unix(0, modified.UnixNano()).Equal(modified) {
		return err
	}
	return p.root.Chtimes(name, time.Time{}, modified)
}

// setMode goes by name, since a folder's handle does not allow it.
func (p place) setMode(name string, _ *os.File, mode fs.FileMode) error {
	return p.root.Chmod(name, mode)
}

// link makes none: on Windows, removing one name of a read-only file makes the others writable.
func (p place) link(name string, _ place, _ string) error {
	_, err := p.root.Lstat(name)
	return cmp.Or(err, errors.ErrUnsupported)
}

func (p place) rename(name string, to place) error {
	return os.Rename(filepath.Join(p.root.Name(), name), filepath.Join(to.root.Name(), name))
}

func (place) mayWrite() bool { return true }

func (*status) addSystem(fs.FileInfo) {}

func (status) plainlyReadable() bool { return true }

func mayRead(string) bool { return true }
