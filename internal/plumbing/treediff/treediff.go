// Package treediff compares a restored file or folder with its original.
package treediff

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Compare returns the first difference in names, contents, modes, links or
// times, or nil. Pipes, sockets and devices are left out, as they are not stored.
func Compare(original, restored string) error { return compare(original, restored, false) }

// CompareFully is Compare, and on Linux and macOS also compares owners, extended attributes, and which names are one file.
func CompareFully(original, restored string) error { return compare(original, restored, true) }

func compare(original, restored string, fully bool) error {
	want, err := describe(original, fully)
	if err != nil {
		return err
	}
	got, err := describe(restored, fully)
	if err != nil {
		return err
	}
	for name, description := range want {
		if got[name] != description {
			return fmt.Errorf("%q was %s, and came back as %q", name, description, got[name])
		}
	}
	if len(got) != len(want) {
		return fmt.Errorf("%d entries came back for %d", len(got), len(want))
	}
	return nil
}

type inode struct{ device, number uint64 }

func describe(root string, fully bool) (map[string]string, error) {
	root, err := filepath.EvalSymlinks(root)
	if err != nil {
		return nil, err
	}
	entries, firstNames := map[string]string{}, map[inode]string{}
	return entries, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		var contents string
		switch {
		case err != nil:
			return err
		case info.Mode().IsRegular():
			contents, err = sum(path)
		case info.Mode()&fs.ModeSymlink != 0:
			contents, err = os.Readlink(path)
		case !info.IsDir():
			return nil
		}
		name, _ := filepath.Rel(root, path) // the walk stays under root
		if fully && err == nil {
			var more string
			more, err = describeSystem(path, name, info, firstNames)
			contents += more
		}
		entries[name] = fmt.Sprint(info.Mode(), " ", info.ModTime().UTC(), " ", contents)
		return err
	})
}

func sum(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return fmt.Sprintf("%x", hash.Sum(nil)), err
}
