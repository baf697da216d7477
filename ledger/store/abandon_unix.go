//go:build unix

package store

import (
	"os"
	"syscall"
)

// abandon unlocks first: a leaked mapping would keep the lock past the close.
func abandon(file *os.File) {
	_ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN)
	_ = file.Close()
}
