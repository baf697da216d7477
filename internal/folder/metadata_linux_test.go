package folder

import (
	"encoding/binary"
	"errors"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/internal/volume/snapshot"
)

func setAttribute(t *testing.T, path, name, value string) {
	t.Helper()
	err := unix.Lsetxattr(path, name, []byte(value), 0)
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EPERM) {
		t.Skipf("cannot set %s here: %v", name, err)
	}
	check(t, err)
}

func hasAttribute(path, name string) bool {
	_, err := unix.Lgetxattr(path, name, nil)
	return err == nil
}

// sharedACL lets the owner and one named user do all, the group only read, and others nothing.
func sharedACL() string {
	acl := binary.LittleEndian.AppendUint32(nil, 2)
	for _, rule := range [][3]uint32{{1, 7, math.MaxUint32}, {2, 7, uint32(os.Geteuid())}, {4, 4, math.MaxUint32}, {16, 7, math.MaxUint32}, {32, 0, math.MaxUint32}} {
		acl = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(acl, rule[0]|rule[1]<<16), rule[2])
	}
	return string(acl)
}

func attributedTree(t *testing.T) string {
	dir := folderOf(t, "locked/readonly", "plain", "team/older", "team/shared")
	t.Cleanup(func() { durable.RemoveAll(dir) })
	for _, path := range []string{"", "/locked", "/locked/readonly"} {
		setAttribute(t, dir+path, "user.z", "\x00binary\xff")
		setAttribute(t, dir+path, "user.empty", "")
	}
	setAttribute(t, dir+"/team", defaultACL, sharedACL())
	setAttribute(t, dir+"/team/shared", accessACL, sharedACL())
	setAttribute(t, dir+"/locked/readonly", accessACL, sharedACL())
	check(t, errors.Join(os.Chmod(dir+"/locked/readonly", 0o400), os.Chmod(dir+"/locked", 0o500)))
	return dir
}

func TestAttributesAndACLsComeBackAndNoneIsInherited(t *testing.T) {
	r, dir := newRoutine(t, attributedTree(t)), t.TempDir()
	t.Cleanup(func() { durable.RemoveAll(dir) })
	r.put()
	r.wantRead()
	check(t, os.Mkdir(dir+"/stays", 0o700))
	setAttribute(t, dir, defaultACL, sharedACL())
	t.Chdir(dir + "/stays")
	for _, out := range []string{dir + "/new", dir + "/stays"} {
		must.Get(r.restore(Destination{Path: out, Warn: func(w string) { t.Error(w) }}))
		check(t, treediff.CompareFully(r.Path, out))
	}
	for before := statusOf(must.Get(os.Stat(r.Path + "/plain"))); before == statusOf(must.Get(os.Stat(r.Path+"/plain"))); {
		setAttribute(t, r.Path+"/plain", "user.new", later().String())
	}
	if r.wantRead("plain"); treediff.CompareFully(r.Path, dir+"/new") == nil {
		t.Error("the comparison overlooks an attribute")
	}
}

func TestAStrangerSetsOnlyAUsersAttributes(t *testing.T) {
	v, out := volumeOf(t, attributedTree(t)), t.TempDir()+"/out"
	t.Cleanup(func() { durable.RemoveAll(out) })
	v.edit("plain", func(e *snapshot.Entry) {
		e.Owner, e.Attributes = []uint32{1234, 1234}, []snapshot.Attribute{{Name: []byte("trusted.a")}}
	})
	v.stranger = true
	must.Get(v.restore(Destination{Path: out, Warn: func(w string) { t.Error(w) }}))
	if !hasAttribute(out+"/locked", "user.z") || hasAttribute(out+"/team", defaultACL) || hasAttribute(out+"/team/shared", accessACL) ||
		hasAttribute(out+"/plain", "trusted.a") || !isOwn(must.Get(os.Stat(out+"/plain"))) {
		t.Error("it has the wrong attributes, or a stranger's owner")
	}
	if mode := must.Get(os.Stat(out + "/team/shared")).Mode(); mode != 0o740 {
		t.Errorf("without its ACL, a file that its group could only read is %v", mode)
	}
}

func TestAttributesThatCannotBeSetAreOneWarning(t *testing.T) {
	v, out := volumeOf(t, folderOf(t, "a", "b")), t.TempDir()+"/out"
	for _, path := range v.paths() {
		v.edit(path, func(e *snapshot.Entry) {
			e.Attributes = []snapshot.Attribute{{Name: []byte("com.apple.a")}, {Name: []byte(accessACL), Value: []byte{1}}, {Name: []byte("user.\x00")}}
		})
	}
	var warnings []string
	must.Get(v.restore(Destination{Path: out, Warn: func(w string) { warnings = append(warnings, w) }}))
	if len(warnings) != 1 || !strings.Contains(warnings[0], "2 paths (the first is "+out+"/a)") || textOf(out+"/b") != body("b") {
		t.Errorf("%q", warnings)
	}
}

func TestAttributesThatCannotBeRead(t *testing.T) {
	answer := func(buffer []byte, value string) (int, error) {
		copy(buffer, value)
		return len(value), nil
	}
	get := func(name string, buffer []byte) (int, error) {
		if err := map[string]error{"gone": errNoAttribute, "secret": unix.EACCES, "broken": unix.EIO}[name]; err != nil {
			return 0, err
		}
		return answer(buffer, strings.Repeat("x", map[string]int{"small": 1, "huge": snapshot.MaxAttributeBytes}[name]))
	}
	for name, test := range map[string]struct {
		names          []string
		listing        error
		stored, warned int
		mayChange      bool
	}{
		"one has gone":         {names: []string{"small", "gone"}, stored: 1},
		"one is too large":     {names: []string{"small", "huge"}, stored: 1, warned: 1},
		"one is forbidden":     {names: []string{"small", "secret"}, stored: 1, warned: 1},
		"one fails":            {names: []string{"small", "broken"}, stored: 1, warned: 1, mayChange: true},
		"they are too many":    {names: numbered(2000), stored: snapshot.MaxAttributes, warned: 1},
		"the disk has none":    {listing: unix.ENOTSUP},
		"the listing fails":    {listing: unix.EIO, warned: 1, mayChange: true},
		"the listing is stale": {listing: unix.ESTALE, warned: 1, mayChange: true},
	} {
		t.Run(name, func(t *testing.T) {
			r := &reader{}
			got, lasting := r.attributes(&node{}, attributed{get: get, list: func(buffer []byte) (int, error) {
				if test.listing != nil {
					return 0, test.listing
				}
				return answer(buffer, strings.Join(test.names, "\x00"))
			}})
			if len(got) != test.stored || r.unattributed.count != test.warned || lasting == test.mayChange || r.Doubtful != test.mayChange {
				t.Errorf("%d attributes, %+v, lasting: %t", len(got), r.unattributed, lasting)
			}
		})
	}
}

func TestRootRestoresOwnersWithTheirPrivileges(t *testing.T) {
	source, out := folderOf(t, "d/tool", "d/ping"), t.TempDir()+"/out"
	check(t, errors.Join(os.Symlink("tool", source+"/d/link"), os.Link(source+"/d/tool", source+"/tool")))
	for i, path := range []string{"", "/d", "/d/tool", "/d/ping", "/d/link"} {
		if err := os.Lchown(source+path, 1000+i, 2000+i); err != nil {
			t.Skip("it needs root")
		}
	}
	check(t, errors.Join(os.Chmod(source+"/d/tool", 0o755|privileges), os.Chmod(source+"/d", 0o775|os.ModeSetgid)))
	setAttribute(t, source+"/d/tool", accessACL, sharedACL())
	setAttribute(t, source+"/d/ping", "security.capability", "\x01\x00\x00\x02\x00\x20"+strings.Repeat("\x00", 14))
	setAttribute(t, source+"/d/link", "trusted.mark", "on the link")
	must.Get(volumeOf(t, source).restore(Destination{Path: out, Warn: func(w string) { t.Error(w) }}))
	check(t, treediff.CompareFully(source, out))
}

func TestALinkBeyondTheLongestPathIsStored(t *testing.T) {
	source, deep := t.TempDir(), strings.Repeat(strings.Repeat("d", 250)+"/", 20)
	root := must.Get(os.OpenRoot(source))
	defer root.Close()
	check(t, errors.Join(root.MkdirAll(deep, 0o755), root.Symlink("target", deep+"link")))
	v, out := newVolume(t), t.TempDir()+"/out"
	must.Get(v.read(&Source{Path: source, Warn: func(w string) { t.Error(w) }}))
	if must.Get(v.restore(Destination{Path: out})); v.root.Links != 1 || volumeOf(t, out).root.Sum() != v.root.Sum() {
		t.Errorf("%+v", v.root)
	}
}

func TestFilesThatTheKernelMakesUpAreAlwaysRead(t *testing.T) {
	r := newRoutine(t, "/proc/version")
	r.wantRead(".")
	if r.wantRead("."); r.text("") != textOf(r.Path) || must.Get(r.Survey(t.Context())).Settled {
		t.Errorf("it is settled, or holds %q", r.text(""))
	}
}

func TestAnotherFileSystemIsStoredAsAnEmptyFolder(t *testing.T) {
	dir := folderOf(t, "mounted/hidden", "own/a")
	if err := unix.Mount("tmpfs", dir+"/mounted", "tmpfs", 0, "size=1m"); err != nil {
		t.Skip("it needs the right to mount")
	}
	t.Cleanup(func() { check(t, unix.Unmount(dir+"/mounted", 0)) })
	check(t, os.WriteFile(dir+"/mounted/b", []byte("b"), 0o644))
	source, v := &Source{Path: dir, Now: later, Exclude: must.Get(exclude.New(exclude.Options{OneFileSystem: true}, dir))}, newVolume(t)
	var said string
	source.Warn = func(w string) { said += w }
	if must.Get(source.Survey(t.Context())); !strings.Contains(said, dir+"/mounted: it is another file system") {
		t.Errorf("it said %q", said)
	}
	must.Get(v.read(source))
	if survey := must.Get(source.Survey(t.Context())); !slices.Equal(v.paths(), []string{"mounted", "own", "own/a"}) || survey.Size != v.root.Size || !survey.Settled {
		t.Errorf("%q, %+v", v.paths(), survey)
	}
	if !slices.Contains(volumeOf(t, dir).paths(), "mounted/b") {
		t.Error("it is left out unasked")
	}
}
