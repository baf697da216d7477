package mount

import "golang.org/x/sys/unix"

// detach takes a mount away although it is in use.
func detach(dir string) error { return unix.Unmount(dir, unix.MNT_FORCE) }
