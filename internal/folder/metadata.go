package folder

import (
	"encoding/binary"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/snapshot"
)

const (
	privileges = fs.ModeSetuid | fs.ModeSetgid
	accessACL  = "system.posix_acl_access"
	defaultACL = "system.posix_acl_default"
)

// A tally counts the paths that one kind of thing befell, for a single warning.
type tally struct {
	count       int
	first, last string
	cause       error
}

func (t *tally) add(at string, cause error) {
	if t.count == 0 {
		t.first, t.cause = at, withoutPath(cause)
	} else if at == t.last {
		return
	}
	t.count, t.last = t.count+1, at
}

func (t *tally) in(top string) string {
	return units.Count(t.count, "path") + " (the first is " + filepath.Join(top, t.first) + ")"
}

// summarize says what did not come back.
func (w *writer) summarize() {
	if w.unowned.count > 0 {
		w.Warn("could not restore the owner of " + w.unowned.in(w.Path) + ": " + w.unowned.cause.Error())
	}
	if w.unattributed.count > 0 {
		w.Warn("could not restore all extended attributes of " + w.unattributed.in(w.Path) + ": " + w.unattributed.cause.Error())
	}
	if w.copied.count > 0 {
		w.Warn("made copies in place of hard links for " + w.copied.in(w.Path) + ": " + w.copied.cause.Error())
	}
	if w.undressed.count > 0 {
		w.Warn("could not restore the mode or time of " + w.undressed.in(w.Path) + ": " + w.undressed.cause.Error())
	}
	if w.stripped.count > 0 {
		w.Warn("dropped the setuid or setgid bit of " + w.stripped.in(w.Path) + ", not known to have had the user or group that it has now")
	}
}

func (w *writer) setTime(parent place, name string, n *snapshot.Node) error {
	if !n.Entry.Timed() {
		return nil
	}
	if err := parent.setTime(name, n.Entry.Modified()); err != nil {
		return &fs.PathError{Op: "set the time of", Path: filepath.Join(w.Path, n.Path), Err: err}
	}
	return nil
}

// finishFolder comes after the folder's children, which would move its time and inherit its default ACL.
func (w *writer) finishFolder(parent place, name string, dir *os.File, n *snapshot.Node) error {
	if err := w.setTime(parent, name, n); err != nil {
		return err
	}
	return w.dress(parent, name, dir, n)
}

func (w *writer) finishLink(parent place, name string, n *snapshot.Node) error {
	w.setOwner(n, func(user, group int) error { return parent.root.Lchown(name, user, group) })
	if len(n.Entry.Attributes) > 0 {
		// The folders on this path are all the restore's own, and nobody else can enter the stage.
		w.setAttributes(n, attributesOfLink(parent, name, w.building.stagedPath(n.Path)), func(string) bool { return true })
	}
	return w.setTime(parent, name, n)
}

// dress gives an open file or folder its owner, attributes and mode. The order matters: a change of owner clears
// setuid and capabilities, a user's attributes need a writable file, and a change of mode rewrites an ACL.
func (w *writer) dress(parent place, name string, file *os.File, n *snapshot.Node) error {
	w.setOwner(n, file.Chown)
	mode, err := w.modeFor(file, n)
	if err != nil {
		return err
	}
	if len(n.Entry.Attributes) == 0 {
		return parent.setMode(name, file, mode)
	}
	isACL := func(name string) bool { return strings.HasPrefix(name, "system.") }
	w.setAttributes(n, attributesOf(file), func(name string) bool { return !isACL(name) })
	// Setting the ACL widens the mode again.
	if err := parent.setMode(name, file, withoutACL(mode, n.Entry.Attributes)); err != nil {
		return err
	}
	w.setAttributes(n, attributesOf(file), isACL)
	return nil
}

func (w *writer) setOwner(n *snapshot.Node, chown func(user, group int) error) {
	if owner := n.Entry.Owner; w.owners && len(owner) == 2 {
		if err := chown(int(owner[0]), int(owner[1])); err != nil {
			w.unowned.add(n.Path, err)
		}
	}
}

// setAttributes takes from a stranger only those that grant nothing.
func (w *writer) setAttributes(n *snapshot.Node, to attributed, due func(name string) bool) {
	for _, attribute := range n.Entry.Attributes {
		if name := string(attribute.Name); due(name) && (w.Trusted || strings.HasPrefix(name, "user.")) {
			if err := to.set(name, attribute.Value); err != nil {
				w.unattributed.add(n.Path, err)
			}
		}
	}
}

// modeFor keeps a setuid or setgid bit only if it grants the identity that it did.
func (w *writer) modeFor(file *os.File, n *snapshot.Node) (fs.FileMode, error) {
	mode := n.Entry.FileMode()
	if mode&privileges == 0 {
		return mode, nil
	}
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	was, now := n.Entry.Owner, statusOf(info)
	known := w.Trusted && len(was) == 2 && now.unix
	if !known || was[0] != now.user {
		mode &^= fs.ModeSetuid
	}
	if !known || was[1] != now.group {
		mode &^= fs.ModeSetgid
	}
	if mode != n.Entry.FileMode() {
		w.stripped.add(n.Path, nil)
	}
	return mode, nil
}

// withoutACL returns the mode for a path that lacks its ACL. With one, the group's
// bits are the most that anyone named in it may do, and the group itself may have had less.
func withoutACL(mode fs.FileMode, attributes []snapshot.Attribute) fs.FileMode {
	const header, ruleSize, owningGroup = 4, 8, 4
	for _, attribute := range attributes {
		if string(attribute.Name) != accessACL {
			continue
		}
		for rules := attribute.Value[min(header, len(attribute.Value)):]; len(rules) >= ruleSize; rules = rules[ruleSize:] {
			if binary.LittleEndian.Uint16(rules) == owningGroup {
				mode &^= fs.FileMode(^rules[2]&7) << 3
			}
		}
	}
	return mode
}
