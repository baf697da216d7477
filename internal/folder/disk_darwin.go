package folder

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const errNoAttribute = unix.ENOATTR

func changeTime(stat *syscall.Stat_t) instant {
	return instant{stat.Ctimespec.Sec, stat.Ctimespec.Nsec}
}

// keepsChangeTimes is true only for file systems that are known to.
func keepsChangeTimes(path string) bool {
	var disk unix.Statfs_t
	if unix.Statfs(path, &disk) != nil {
		return false
	}
	kind := unix.ByteSliceToString(disk.Fstypename[:])
	return kind == "apfs" || kind == "hfs" || kind == "zfs"
}

// shortPath has none to offer.
func (place) shortPath(_, path string) string { return path }

func disinherit(string) {}

func wholeFlush(*os.File) func() error { return nil }
