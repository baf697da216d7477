//go:build linux || darwin

package folder

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

func attributesOf(file *os.File) attributed {
	fd := int(file.Fd())
	return attributed{
		list: func(buffer []byte) (int, error) { return unix.Flistxattr(fd, buffer) },
		get:  func(name string, buffer []byte) (int, error) { return unix.Fgetxattr(fd, name, buffer) },
		set:  func(name string, value []byte) error { return unix.Fsetxattr(fd, name, value, 0) },
	}
}

// attributesOfLink needs the link's whole path too, since a link cannot be opened.
func attributesOfLink(in place, link, path string) attributed {
	if len(path) >= unix.PathMax {
		path = in.shortPath(link, path)
	}
	return attributed{
		list: func(buffer []byte) (int, error) { return unix.Llistxattr(path, buffer) },
		get:  func(name string, buffer []byte) (int, error) { return unix.Lgetxattr(path, name, buffer) },
		set:  func(name string, value []byte) error { return unix.Lsetxattr(path, name, value, 0) },
	}
}

// findData returns the first run of data from an offset on, within size. In doubt, all is data.
func findData(file *os.File, from, size uint64) (start, end uint64) {
	data, err := file.Seek(int64(from), unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) || err == nil && uint64(data) >= size {
		return size, size
	} else if err != nil || uint64(data) < from {
		return from, size
	}
	hole, err := file.Seek(data, unix.SEEK_HOLE)
	if err != nil || hole <= data {
		return uint64(data), size
	}
	return uint64(data), min(uint64(hole), size)
}
