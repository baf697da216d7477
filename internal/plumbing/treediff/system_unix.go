//go:build linux || darwin

package treediff

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// describeSystem gives a path's owner, the first name under which its inode was seen, and its attributes.
func describeSystem(path, name string, info fs.FileInfo, firstNames map[inode]string) (string, error) {
	stat := info.Sys().(*syscall.Stat_t)
	id := inode{uint64(stat.Dev), stat.Ino} //nolint:unconvert // its type varies
	if firstNames[id] == "" || !info.Mode().IsRegular() {
		firstNames[id] = name
	}
	description := fmt.Sprintf(" %d:%d %s", stat.Uid, stat.Gid, firstNames[id])
	buffer := make([]byte, 64<<10)
	size, err := unix.Llistxattr(path, buffer)
	if errors.Is(err, errors.ErrUnsupported) {
		return description, nil
	} else if err != nil {
		return "", err
	}
	for _, attribute := range slices.Sorted(strings.FieldsFuncSeq(string(buffer[:size]), func(r rune) bool { return r == 0 })) {
		if size, err = unix.Lgetxattr(path, attribute, buffer); err != nil {
			return "", err
		}
		description += fmt.Sprintf(" %s=%x", attribute, buffer[:size])
	}
	return description, nil
}
