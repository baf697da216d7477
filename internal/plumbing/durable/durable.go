// Package durable writes files so that a crash or a full disk leaves either
// the old contents or the new.
package durable

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"time"
)

// A Disk carries out the operations that change stored data. The zero value
// is the real disk.
type Disk struct {
	// Intercept, if set, is given each operation to run. Tests fail them with it.
	Intercept func(operation string, run func() error) error
}

// Do runs one operation.
func (d Disk) Do(operation string, run func() error) error {
	if d.Intercept == nil {
		return run()
	}
	return d.Intercept(operation, run)
}

// WriteAt writes data at offset.
func (d Disk) WriteAt(file *os.File, data []byte, offset int64) error {
	return d.Do("write", func() error {
		_, err := file.WriteAt(data, offset)
		return err
	})
}

// Sync flushes a file.
func (d Disk) Sync(file *os.File) error { return d.Do("sync", file.Sync) }

// SyncDir flushes the names in a folder.
func (d Disk) SyncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil // NTFS journals names itself, and a folder cannot be flushed
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(dir), dir.Close())
}

// Mkdir makes sure that a folder exists, durably. Its parent must exist.
func (d Disk) Mkdir(path string) error {
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return d.SyncDir(filepath.Dir(path))
}

// Rename moves a flushed file into place, durably.
func (d Disk) Rename(from, to string) error {
	if err := d.Do("rename", func() error { return os.Rename(from, to) }); err != nil {
		return err
	}
	return d.SyncDir(filepath.Dir(to))
}

const tempPrefix = ".stornad-"

var tempName = regexp.MustCompile(`^\.stornad-[A-Z2-7]{12}\.tmp$`)

// TempName returns an unused name in path's folder.
func TempName(path string) string {
	return filepath.Join(filepath.Dir(path), tempPrefix+rand.Text()[:12]+".tmp")
}

// IsTemp reports whether a file name came from TempName.
func IsTemp(name string) bool { return tempName.MatchString(name) }

// RemoveStale removes the temporary files in dir that a crash left over an hour ago.
func RemoveStale(dir string) {
	entries, _ := os.ReadDir(dir) // what cannot be listed is left as it is
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && IsTemp(entry.Name()) && time.Since(info.ModTime()) > time.Hour {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
}

// WriteFile replaces path with data.
func (d Disk) WriteFile(path string, data []byte, mode fs.FileMode) error {
	return d.Stream(path, mode, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

// Stream replaces path with what write produces. After an error path holds
// its old contents, or the new ones whole.
func (d Disk) Stream(path string, mode fs.FileMode, write func(io.Writer) error) error {
	temp := TempName(path)
	file, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return &fs.PathError{Op: "write", Path: path, Err: errors.Unwrap(err)}
	}
	placed := false
	// Deferred, since write may panic under a server that goes on.
	defer func() {
		if !placed {
			_, _ = file.Close(), os.Remove(temp) // either may have been done
		}
	}()
	if err = d.Do("write", func() error { return write(&eager{file: file}) }); err == nil {
		err = d.Sync(file)
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = d.Rename(temp, path)
	}
	placed = err == nil
	return err
}

// An eager writer keeps the disk working on a large file, so that little is left for its flush.
type eager struct {
	file    *os.File
	waiting int
}

func (e *eager) Write(data []byte) (int, error) {
	n, err := e.file.Write(data)
	if e.waiting += n; e.waiting >= 8<<20 {
		FlushAhead(e.file)
		e.waiting = 0
	}
	return n, err
}

// WriteFile is Disk.WriteFile on the real disk.
func WriteFile(path string, data []byte, mode fs.FileMode) error {
	return Disk{}.WriteFile(path, data, mode)
}

// RemoveAll removes scratch files as far as it can, those in read-only folders too.
func RemoveAll(path string) {
	_ = filepath.WalkDir(path, func(path string, entry fs.DirEntry, _ error) error {
		if entry != nil && entry.IsDir() {
			_ = os.Chmod(path, 0o700)
		}
		return nil
	})
	_ = os.RemoveAll(path)
}
