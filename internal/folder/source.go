package folder

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A Source is a file or folder to store. A link is followed only at the top.
type Source struct {
	Path string
	// Home is a folder that is never stored.
	Home string
	// KeepGoing leaves out what cannot be read.
	KeepGoing bool
	// Withhold, if set, is shown each small file that is read, and may give a reason to skip it.
	Withhold func(path string, contents []byte) (reason string)
	// Warn is told what is skipped.
	Warn func(string)
	// Exclude says what is left out without a word.
	Exclude *exclude.Rules
	// Stamps names the file that remembers the source's files, or is empty. It is only a hint.
	Stamps string
	// Reread trusts no stamp, but writes new ones.
	Reread bool
	// Progress, if set, is told of bytes read or passed over. They add up to a survey's Size.
	Progress func(bytes uint64)
	// Now, if set, stands in for time.Now.
	Now func() time.Time

	warned  map[string]bool
	stamped bool // the last Read has left stamps for Remember
}

// warn says each thing once, however often the source is read.
func (s *Source) warn(format string, args ...any) {
	if s.warned == nil {
		s.warned = map[string]bool{}
	}
	if warning := fmt.Sprintf(format, args...); !s.warned[warning] && s.Warn != nil {
		s.warned[warning] = true
		s.Warn(warning)
	}
}

func (s *Source) now() time.Time {
	if s.Now == nil {
		return time.Now()
	}
	return s.Now()
}

func (s *Source) shown(at string) string { return filepath.Join(s.Path, filepath.FromSlash(at)) }

// systemPath is not cleaned, since ".." after a link is not the link's own folder.
func (s *Source) systemPath(at string) string {
	if at == "" {
		return s.Path
	}
	return s.Path + string(filepath.Separator) + filepath.FromSlash(at)
}

// A skip is the reason that a path is not meant to be stored.
type skip string

func (s skip) Error() string { return string(s) }

// unreadable marks the failure of one path, as against that of the whole read.
type unreadable struct{ error }

func failed(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return skip("it vanished")
	}
	return unreadable{withoutPath(err)}
}

// A walk is what a survey and a read have in common, so that both see the same paths.
type walk struct {
	*Source
	ctx    context.Context
	home   fs.FileInfo // nil if there is none
	device uint64      // of the top
	dated  map[uint64]bool
	// omitted has the hashes of the paths that the walk has passed over, other than by a pattern.
	omitted []uint64
}

func (w *walk) omit(at string) { w.omitted = append(w.omitted, hashPath(at)) }

// fence passes over a folder on another file system.
func (w *walk) fence(n *node) {
	w.omit(n.at)
	w.warn("left out what is in %s: it is another file system", w.shown(n.at))
}

// A node is a path that a walk has come to.
type node struct {
	status
	info     fs.FileInfo
	in       *listed // nil at the top
	name, at string
	depth    int
	entered  bool // it is a folder whose names were read
}

// listed is a folder whose names have been read.
type listed struct {
	place
	names names
	scope *exclude.Scope
}

// startWalk returns the top too.
func (s *Source) startWalk(ctx context.Context) (*walk, *node, error) {
	w := &walk{Source: s, ctx: ctx, dated: map[uint64]bool{}}
	w.home, _ = os.Stat(s.Home) // one that is not there needs no skipping
	info, err := os.Stat(s.Path)
	switch {
	case err != nil:
		return nil, nil, text.PathError(s.Path, err)
	case !info.IsDir() && !info.Mode().IsRegular():
		return nil, nil, fault.Inputf("%s is neither a file nor a folder; to store a stream, pipe it to `put -`", s.Path)
	case w.isHome(info):
		return nil, nil, fault.Inputf("%s is the stornad home, and a volume must not hold its own key; keep a copy from `stornad key export` elsewhere", s.Path)
	}
	top := &node{status: statusOf(info), info: info}
	if w.device = top.device; !info.IsDir() {
		top.name = filepath.Base(s.Path)
	}
	return w, top, nil
}

func (w *walk) isHome(info fs.FileInfo) bool {
	return w.home != nil && info.IsDir() && os.SameFile(w.home, info)
}

// isFenced reports whether a folder is stored empty. Files are not judged by their device, which on an overlay is not their folder's.
func (w *walk) isFenced(n *node) bool { return w.Exclude.OneFileSystem() && n.device != w.device }

// showsChanges reports whether any change to a path from now on will change its status.
func (w *walk) showsChanges(n *node, now time.Time) bool {
	if !n.unix || n.isFresh(now) {
		return false
	}
	dated, known := w.dated[n.device]
	if !known {
		path := w.systemPath(n.at)
		if n.mode&fs.ModeSymlink != 0 {
			path = path[:len(path)-len(n.name)]
		}
		dated = keepsChangeTimes(path)
		w.dated[n.device] = dated
	}
	return dated
}

// list opens a folder, which the caller must close.
func (w *walk) list(n *node) (l *listed, err error) {
	if n.depth >= snapshot.MaxDepth {
		return nil, unreadable{fmt.Errorf("it lies over %d folders deep", snapshot.MaxDepth)}
	}
	l = &listed{}
	if n.in == nil {
		l.scope = w.Exclude.Top()
		l.place, err = openPlace(os.OpenRoot, w.Path)
	} else {
		l.place, err = openPlace(n.in.root.OpenRoot, n.name)
	}
	if err != nil {
		return nil, failed(err)
	}
	if l.names, err = readNames(l.dir, namesPerRun); err != nil {
		l.close()
		return nil, failed(err)
	}
	if n.in != nil {
		l.scope = n.in.scope.Enter(n.name, l.holds)
	}
	n.entered = true
	if l.scope.Marked() {
		w.omit(n.at)
	}
	return l, nil
}

// holds is false for a marker that cannot be read, so that doubt stores more.
func (p place) holds(marker exclude.Marker) bool {
	if marker.Header == "" {
		_, err := p.root.Lstat(marker.Name)
		return err == nil
	}
	if info, err := p.root.Stat(marker.Name); err != nil || !info.Mode().IsRegular() {
		return false
	}
	file, err := p.root.OpenFile(marker.Name, readFlags, 0)
	if err != nil {
		return false
	}
	defer file.Close()
	header := make([]byte, len(marker.Header))
	_, err = io.ReadFull(file, header)
	return err == nil && string(header) == marker.Header
}

// readFlags do not block, in case a pipe has taken a file's place.
const readFlags = os.O_RDONLY | syscall.O_NONBLOCK

// children visits what is to be stored of a folder, in order, and passes each skip or unreadable path to leave.
func (w *walk) children(folder *node, l *listed, visit func(*node) error, leave func(at string, why error)) error {
	for name := range l.names.drain {
		if err := w.ctx.Err(); err != nil {
			return err
		}
		n := &node{in: l, name: name, at: below(folder.at, name), depth: folder.depth + 1}
		err := w.child(n, visit)
		mayHideMore := !n.entered && (n.info == nil || n.mode.IsDir())
		l.scope.Meet(name, !mayHideMore)
		if isLeftOut(err) {
			leave(n.at, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// child visits a path, unless it is not to be stored.
func (w *walk) child(n *node, visit func(*node) error) error {
	if n.in.scope.Excludes(n.name) {
		return nil
	}
	if err := w.look(n); err != nil {
		w.omit(n.at)
		return err
	}
	if n.mode.IsRegular() && w.Exclude.TooLarge(n.size) {
		w.omit(n.at)
		return nil
	}
	return visit(n)
}

// isLeftOut reports whether an error concerns only one path.
func isLeftOut(err error) bool {
	return errors.As(err, new(skip)) || errors.As(err, new(unreadable))
}

func (w *walk) look(n *node) (err error) {
	if n.info, err = n.in.root.Lstat(n.name); err != nil {
		return failed(err)
	}
	switch n.status = statusOf(n.info); {
	case w.isHome(n.info):
		return skip("it is the stornad home, which holds your key")
	case n.mode.IsDir() && durable.IsTemp(n.name) && isStage(w.systemPath(n.at)):
		return skip("it holds an unfinished restore")
	case !n.mode.IsDir() && !n.mode.IsRegular() && n.mode&fs.ModeSymlink == 0:
		return skip("pipes, sockets and devices are not stored")
	}
	return nil
}
