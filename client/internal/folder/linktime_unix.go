//go:build unix

package folder

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

func setLinkTime(parent *os.Root, name string, modified time.Time) error {
	dir, err := parent.Open(".")
	if err != nil {
		return err
	}
	defer dir.Close()
	stamp, err := unix.TimeToTimespec(modified)
	if err != nil {
		return err
	}
	return unix.UtimesNanoAt(int(dir.Fd()), name, []unix.Timespec{stamp, stamp}, unix.AT_SYMLINK_NOFOLLOW)
}
