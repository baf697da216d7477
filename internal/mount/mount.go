// Package mount shows a volume's snapshots as a read-only file system.
package mount

import (
	"errors"
	"io"
	"os"
	"syscall"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
)

// Config describes a mount.
type Config struct {
	Dir string
	// Shared says that the volume is a stranger's, so its owners and privileges are not shown.
	Shared bool
	// Warn is told why a read failed or the mount may be out of date, and Ready when the folder can be used.
	Warn  func(message string)
	Ready func() error
}

// Check refuses anything but an empty folder. A mount would hide what else is there, perhaps the home that it reads through.
func Check(dir string) error {
	folder, err := os.Open(dir)
	if err == nil {
		defer folder.Close()
		_, err = folder.Readdirnames(1)
	}
	switch {
	case errors.Is(err, io.EOF):
		return nil
	case errors.Is(err, syscall.ENOTCONN):
		return fault.Inputf("%s is still mounted, by a process that was killed; run `fusermount3 -u` on it", dir)
	case err != nil:
		return text.PathError(dir, err)
	}
	return fault.Inputf("%s is not empty, or is mounted already; name an empty folder", dir)
}
