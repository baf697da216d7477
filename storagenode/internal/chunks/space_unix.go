//go:build unix

package chunks

import (
	"io/fs"
	"syscall"
)

func allocated(info fs.FileInfo) uint64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return uint64(stat.Blocks) * 512
	}
	return uint64(info.Size())
}

// Space returns the free and the total bytes of the store's file system.
func (s Store) Space() (free, total uint64, err error) {
	var stat syscall.Statfs_t
	err = syscall.Statfs(s.Dir, &stat)
	return stat.Bavail * uint64(stat.Bsize), stat.Blocks * uint64(stat.Bsize), err
}
