//go:build !linux && !darwin

package treediff

import "io/fs"

func describeSystem(string, string, fs.FileInfo, map[inode]string) (string, error) { return "", nil }
