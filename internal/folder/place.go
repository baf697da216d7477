package folder

import (
	"errors"
	"io/fs"
	"os"
)

// A place is an open folder. Every step in it is relative to its handle,
// so that no path grows too long and no swapped-in link leads outside.
type place struct {
	root *os.Root
	dir  *os.File
}

func inPlace(open func(string) (*os.Root, error), name string, use func(place) error) error {
	p, err := openPlace(open, name)
	if err != nil {
		return err
	}
	defer p.close()
	return use(p)
}

func openPlace(open func(string) (*os.Root, error), name string) (p place, err error) {
	if p.root, err = open(name); err != nil {
		return p, err
	}
	if p.dir, err = p.root.Open("."); err != nil {
		_ = p.root.Close() // it was only opened
	}
	return p, err
}

var errSwapped = errors.New("it was replaced meanwhile")

// openSame opens the very folder that Lstat described, and never a link that has taken its name since.
func openSame(open func(string) (*os.Root, error), name string, seen fs.FileInfo) (place, error) {
	p, err := openPlace(open, name)
	if err != nil {
		return p, err
	}
	if opened, err := p.dir.Stat(); err != nil || !os.SameFile(seen, opened) {
		p.close()
		return p, &fs.PathError{Op: "open", Path: name, Err: errSwapped}
	}
	return p, nil
}

func (p place) close() { _, _ = p.dir.Close(), p.root.Close() }

func (p place) has(name string) bool {
	_, err := p.root.Lstat(name)
	return err == nil
}

// eachName visits the folder's names in order. They are all read first, so visit may remove them.
func (p place) eachName(visit func(name string) error) error {
	dir, err := p.root.Open(".")
	if err != nil {
		return err
	}
	defer dir.Close()
	names, err := readNames(dir, namesPerRun)
	if err != nil {
		return err
	}
	for name := range names.drain {
		if err := visit(name); err != nil {
			return err
		}
	}
	return nil
}

// isShut reports whether a folder's own mode keeps this user, who owns it, from changing it.
func isShut(info fs.FileInfo) bool {
	return info.Mode().Perm()&0o700 != 0o700 && os.Geteuid() != 0 && isOwn(info)
}

// enter runs use in a folder inside p that Lstat has described. One that is shut is opened up for that time.
func (p place) enter(name string, info fs.FileInfo, use func(place) error) error {
	if isShut(info) {
		_ = p.root.Chmod(name, info.Mode()|0o700) // what follows says whether it mattered
	}
	inner, err := openSame(p.root.OpenRoot, name, info)
	if err != nil {
		return err
	}
	defer inner.close()
	err = use(inner)
	if isShut(info) {
		inner.shutAgain(info)
	}
	return err
}

// shutAgain gives an opened-up folder the mode that it had.
func (p place) shutAgain(was fs.FileInfo) {
	_ = p.setMode(".", p.dir, was.Mode()) // it stays open to its owner only
}

// moveOut runs a rename that takes an entry out of p. A folder must be writable while it changes its parent.
func (p place) moveOut(name string, info fs.FileInfo, rename func() error) error {
	if info.IsDir() && isShut(info) {
		return p.enter(name, info, func(place) error { return rename() })
	}
	return rename()
}

// removeAll removes an entry, if it is there, with all below it.
func (p place) removeAll(name string) error {
	info, err := p.root.Lstat(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err == nil && info.IsDir() {
		err = p.enter(name, info, func(inner place) error { return inner.eachName(inner.removeAll) })
	}
	if err != nil {
		return err
	}
	return p.root.Remove(name)
}
