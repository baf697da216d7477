package folder

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A Destination is where entries are restored.
type Destination struct {
	Path string
	// Overwrite allows Path to exist. What the snapshot has is then replaced, and the rest stays.
	Overwrite bool
	// Delete, if set, has the rest removed, except what those omissions cover.
	Delete *Omissions
	// Within is the path in the snapshot of the entry that is restored.
	Within string
	// Only, if set, lists the paths below that entry which were asked for. The folders on the way only lead to them.
	Only []string
	// KeepGoing leaves out what cannot be restored.
	KeepGoing bool
	// Trusted is false for a stranger's volume, which gets no owners, no privileges, and only a user's attributes.
	Trusted bool
	// Home is a folder that is never changed.
	Home string
	// IsKey, if set, tells the small files that are never deleted.
	IsKey func(contents []byte) bool
	// InPlace says that Path is the very folder that was stored.
	InPlace bool
	// Warn is told what is worked around.
	Warn func(string)
	// Progress, if set, is told of bytes restored, holes and hard links included.
	Progress func(bytes uint64)
}

// A target is a destination as the system sees it.
type target struct {
	path    string      // absolute, and through no link
	info    fs.FileInfo // nil if nothing is there
	filled  bool        // something is there that a restore might replace
	mounted bool
	// merges says that a folder is there which stays, so that the restore goes into it entry by entry.
	merges bool
}

// lostAndFound belongs to the file system at whose top it lies.
const lostAndFound = "lost+found"

// Check reports whether an entry of this kind may be restored at the destination.
// It first clears away what killed restores left there.
func (d Destination) Check(kind snapshot.Kind) error {
	if path, err := resolve(d.Path, kind != snapshot.Link); err == nil {
		clearStages(filepath.Dir(path), d.Warn)
		clearStages(path, d.Warn)
	}
	_, err := d.inspect(kind, "")
	return err
}

// inspect overlooks the folder stage, which is this restore's own.
func (d Destination) inspect(kind snapshot.Kind, stage string) (t target, err error) {
	// The next restore would follow such a link, to wherever its maker chose.
	if kind == snapshot.Link && !d.Trusted {
		return t, fault.Inputf("a link in a shared volume is restored only with the folder around it")
	}
	_, err = os.Readlink(strings.TrimRight(filepath.FromSlash(d.Path), string(filepath.Separator)))
	followed := err == nil && kind != snapshot.Link
	switch info, err := os.Stat(d.Path); {
	case err == nil && !info.IsDir() && !info.Mode().IsRegular():
		return t, fault.Inputf("%s is a device or a pipe; use - to write to standard output", d.Path)
	case followed && err != nil:
		// The system may also refuse to follow another user's link.
		return t, fault.Inputf("%s is a link that leads nowhere (%w); remove it, or choose another path", d.Path, withoutPath(err))
	}
	if t.path, err = resolve(d.Path, kind != snapshot.Link); err != nil {
		return t, err
	}
	if t.info, err = os.Lstat(t.path); errors.Is(err, fs.ErrNotExist) {
		return t, nil
	} else if err != nil {
		return t, fault.Input(err)
	}
	t.mounted, t.filled = isMountPoint(t.path, t.info), true
	if t.info.IsDir() {
		t.filled = t.holdsAnything(stage)
		t.merges = t.filled || t.mounted || isSameFile(".", t.info) || !isMovable(t.path, t.info)
	}
	switch {
	case isSameFile(d.Home, t.info):
		return t, fault.Inputf("%s is the stornad home; choose another path", d.Path)
	case t.info.IsDir() && kind != snapshot.Folder:
		return t, fault.Inputf("%s is a folder, and a file would take its place; name the file to create", d.Path)
	case t.filled && !d.Overwrite:
		return t, fault.Inputf("%s exists; choose another path, or pass --force to overwrite it", d.Path)
	case t.filled && followed && !d.Trusted:
		// An earlier version of the volume may have put the link there.
		return t, fault.Inputf("%s is a link to %s; for a shared volume to replace that, name it itself", d.Path, t.path)
	case t.mounted && !t.info.IsDir():
		return t, fault.Inputf("%s is a mounted file, and cannot be replaced; choose another path", d.Path)
	}
	return t, nil
}

// holdsAnything is also true for a folder that cannot be listed.
func (t target) holdsAnything(stage string) bool {
	entries, err := os.ReadDir(t.path)
	return err != nil || slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		isTheDisks := t.mounted && entry.Name() == lostAndFound && entry.IsDir()
		return !isTheDisks && filepath.Join(t.path, entry.Name()) != stage
	})
}

// resolve returns the place that the system would create or open for path. filepath.Clean
// and filepath.Abs would not do: they take ".." after a link to be the link's own folder.
func resolve(path string, follow bool) (string, error) {
	const separator, maxLinks = string(filepath.Separator), 40
	if !filepath.IsAbs(path) && filepath.VolumeName(path) == "" && !strings.HasPrefix(path, separator) {
		here, err := os.Getwd()
		if err != nil {
			return "", fault.Input(err)
		}
		path = here + separator + path
	}
	for range maxLinks {
		dir, name := filepath.Split(cmp.Or(strings.TrimRight(filepath.FromSlash(path), separator), separator))
		parent, err := filepath.EvalSymlinks(dir)
		if info, statErr := os.Stat(parent); errors.Is(err, fs.ErrNotExist) || statErr == nil && !info.IsDir() {
			return "", fault.Inputf("the folder %s does not exist; create it first", filepath.Clean(dir))
		} else if err != nil {
			return "", fault.Input(err)
		}
		path = filepath.Join(parent, name)
		link, err := os.Readlink(path)
		if err != nil || !follow {
			return path, nil
		}
		if path = link; !filepath.IsAbs(link) {
			path = parent + separator + link
		}
	}
	return "", fault.Inputf("%s is a loop of links", path)
}

func isSameFile(path string, info fs.FileInfo) bool {
	other, err := os.Stat(path)
	return err == nil && os.SameFile(other, info)
}

// isMovable is false for another user's folder, which this one may be able to fill but not to rename.
func isMovable(path string, info fs.FileInfo) bool {
	return filepath.Dir(path) != path && (isOwn(info) || os.Geteuid() == 0)
}

func isOwn(info fs.FileInfo) bool {
	s := statusOf(info)
	return !s.unix || int(s.user) == os.Geteuid()
}

func sameDevice(a, b fs.FileInfo) bool { return statusOf(a).device == statusOf(b).device }

// mountPoints lists those at or below path. A bind mount shows only here, since it keeps its device.
func mountPoints(path string) (points []string) {
	mounts, _ := mountinfo.GetMounts(nil) // without the list, devices still tell
	for _, mount := range mounts {
		if rest, err := filepath.Rel(path, mount.Mountpoint); err == nil && filepath.IsLocal(rest) {
			points = append(points, mount.Mountpoint)
		}
	}
	return points
}

func isMountPoint(path string, info fs.FileInfo) bool {
	parent, err := os.Stat(filepath.Dir(path))
	return slices.Contains(mountPoints(path), path) || err == nil && info.IsDir() && !sameDevice(info, parent)
}
