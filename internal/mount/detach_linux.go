package mount

import (
	"os/exec"

	"golang.org/x/sys/unix"
)

// detach takes a mount away although it is in use.
func detach(dir string) error {
	if unix.Unmount(dir, unix.MNT_DETACH) == nil {
		return nil
	}
	helper, err := exec.LookPath("fusermount3")
	if err != nil {
		helper = "fusermount"
	}
	return exec.Command(helper, "-u", "-z", dir).Run()
}
