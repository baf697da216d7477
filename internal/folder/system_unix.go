//go:build unix

package folder

import (
	"io/fs"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// setTime does not go through os.Chtimes, which follows links and wraps after the year 2262.
func (p place) setTime(name string, modified time.Time) error {
	accessed, _ := unix.TimeToTimespec(time.Now()) // the present fits
	stamp, err := unix.TimeToTimespec(modified)
	if err != nil {
		return nil // this system has no such time
	}
	return unix.UtimesNanoAt(int(p.dir.Fd()), name, []unix.Timespec{accessed, stamp}, unix.AT_SYMLINK_NOFOLLOW)
}

func (place) setMode(_ string, file *os.File, mode fs.FileMode) error { return file.Chmod(mode) }

// link gives a file a further name in another folder. It follows no link.
func (p place) link(name string, to place, newName string) error {
	return unix.Linkat(int(p.dir.Fd()), name, int(to.dir.Fd()), newName, 0)
}

// rename moves an entry to another folder, where it replaces a file or a link in one step. It follows no link.
func (p place) rename(name string, to place) error {
	return unix.Renameat(int(p.dir.Fd()), name, int(to.dir.Fd()), name)
}

func (p place) mayWrite() bool { return unix.Faccessat(int(p.dir.Fd()), ".", unix.W_OK, 0) == nil }

func (s *status) addSystem(info fs.FileInfo) {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		s.inode, s.names = inode{uint64(stat.Dev), stat.Ino}, uint64(stat.Nlink) //nolint:unconvert // their types vary
		s.allocated, s.changed, s.user, s.group, s.unix = uint64(stat.Blocks)*512, changeTime(stat), stat.Uid, stat.Gid, true
	}
}

var ownUser = os.Geteuid()

// plainlyReadable saves asking the system about most files.
func (s status) plainlyReadable() bool {
	return ownUser == 0 || int(s.user) == ownUser && s.mode&0o400 != 0
}

func mayRead(path string) bool { return unix.Access(path, unix.R_OK) == nil }
