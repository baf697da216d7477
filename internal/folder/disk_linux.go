package folder

import (
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const errNoAttribute = unix.ENODATA

func changeTime(stat *syscall.Stat_t) instant {
	seconds, nanos := stat.Ctim.Unix()
	return instant{seconds, nanos}
}

// File systems that golang.org/x/sys has no name for.
const (
	zfsMagic = 0x2fc12fc1
	jfsMagic = 0x3153464a
)

// keepsChangeTimes is true only for file systems that are known to. FAT has no such times, /proc makes its files up,
// and FUSE and network file systems say whatever their servers do.
func keepsChangeTimes(path string) bool {
	var disk unix.Statfs_t
	if unix.Statfs(path, &disk) != nil {
		return false
	}
	switch uint32(disk.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.BCACHEFS_SUPER_MAGIC,
		unix.TMPFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, zfsMagic, jfsMagic:
		return true
	}
	return false
}

func (p place) shortPath(name, _ string) string {
	return fmt.Sprintf("/proc/self/fd/%d/%s", p.dir.Fd(), name)
}

// disinherit keeps a folder from handing down the default ACL that it got from its own parent.
func disinherit(dir string) {
	_ = unix.Removexattr(dir, defaultACL) // most have none
}

// wholeFlush returns a way to flush all of dir's file system in one step, or nil if it is not known to have one.
func wholeFlush(dir *os.File) func() error {
	var disk unix.Statfs_t
	if unix.Fstatfs(int(dir.Fd()), &disk) != nil {
		return nil
	}
	switch uint32(disk.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC:
		return func() error { return os.NewSyscallError("syncfs", unix.Syncfs(int(dir.Fd()))) }
	}
	return nil
}
