package chunks

import (
	"io/fs"

	"golang.org/x/sys/windows"
)

func allocated(info fs.FileInfo) uint64 { return uint64(info.Size()) }

// Space returns the free and the total bytes of the store's file system.
func (s Store) Space() (free, total uint64, err error) {
	dir, err := windows.UTF16PtrFromString(s.Dir)
	if err == nil {
		err = windows.GetDiskFreeSpaceEx(dir, &free, &total, nil)
	}
	return free, total, err
}
