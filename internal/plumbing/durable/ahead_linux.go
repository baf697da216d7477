package durable

import (
	"os"

	"golang.org/x/sys/unix"
)

// FlushAhead starts writing a file's data to the disk, so that the disk works
// while more arrives. It does not wait, and promises nothing.
func FlushAhead(file *os.File) {
	// A flag that waits would use up a write error, and the real flush would then succeed.
	_ = unix.SyncFileRange(int(file.Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
}

// Uncache is FlushAhead, and also frees the memory of what has reached the disk.
func Uncache(file *os.File) { _ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) }
