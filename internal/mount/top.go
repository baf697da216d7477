//go:build linux || darwin

package mount

import (
	"context"
	"maps"
	"path"
	"slices"
	"syscall"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

const snapshotsName = "snapshots"

// indexCachedFor is how long the kernel may keep what an index has said. Asking again costs no request to the network.
const indexCachedFor = 100 * time.Millisecond

// An index is a folder above the snapshots. It answers from the volume's present listing.
type index struct {
	fusefs.Inode
	volume *volume
	path   string
	below  *index // the folder of snapshots, if this is the top
}

func (v *volume) newTop() *index {
	return &index{volume: v, below: &index{volume: v, path: snapshotsName}}
}

func (x *index) OnAdd(ctx context.Context) {
	if x.below != nil {
		x.AddChild(snapshotsName, x.NewPersistentInode(ctx, x.below, fusefs.StableAttr{Mode: fuse.S_IFDIR}), false)
	}
}

// snapshots returns those that this folder holds now, by name.
func (x *index) snapshots() map[string]shown {
	l := x.volume.listing.Load()
	if x.below != nil {
		return l.top
	}
	return l.all
}

// numberOf returns the inode number of a snapshot's folder. When latest becomes another snapshot, it is another folder.
func (x *index) numberOf(s shown) uint64 {
	return inodeOf(x.StableAttr().Ino, s.id)
}

func (x *index) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fusefs.Inode, syscall.Errno) {
	// This holds for a name that is absent, too.
	out.SetEntryTimeout(indexCachedFor)
	if x.below != nil && name == snapshotsName {
		x.below.describe(&out.Attr)
		out.SetAttrTimeout(indexCachedFor)
		return &x.below.Inode, 0
	}
	s, listed := x.snapshots()[name]
	if !listed {
		return nil, syscall.ENOENT
	}
	inode := x.GetChild(name)
	if inode == nil || inode.StableAttr().Ino != x.numberOf(s) {
		inode = x.volume.newNode(ctx, &x.Inode, &node{path: path.Join(x.path, name), made: s.made}, s.root, x.numberOf(s))
	}
	// The newest history knows where a repair has moved the chunks, and the older one can be freed.
	root := inode.Operations().(*node)
	root.entry.Store(s.root)
	root.describe(&out.Attr)
	return inode, 0
}

func (x *index) Readdir(context.Context) (fusefs.DirStream, syscall.Errno) {
	var entries []fuse.DirEntry
	snapshots := x.snapshots()
	for _, name := range slices.Sorted(maps.Keys(snapshots)) {
		entries = append(entries, fuse.DirEntry{Name: name, Mode: fuse.S_IFDIR, Ino: x.numberOf(snapshots[name])})
	}
	if x.below != nil {
		entries = append(entries, fuse.DirEntry{Name: snapshotsName, Mode: fuse.S_IFDIR, Ino: x.below.StableAttr().Ino})
	}
	return fusefs.NewListDirStream(entries), 0
}

// dropOutdated has the kernel forget the folders that are no longer listed, which frees their nodes once nothing has them open.
func (x *index) dropOutdated() {
	snapshots := x.snapshots()
	for name, child := range x.Children() {
		s, listed := snapshots[name]
		current := listed && child.StableAttr().Ino == x.numberOf(s)
		if !current && name != snapshotsName {
			_ = x.NotifyEntry(name) // if it fails, the next lookup does the same
		}
	}
}

func (x *index) describe(out *fuse.Attr) {
	changed := x.volume.listing.Load().changed
	out.Mode, out.Nlink, out.Owner = fuse.S_IFDIR|0o555, 1, x.volume.user
	out.SetTimes(&changed, &changed, &changed)
}

func (x *index) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	x.describe(&out.Attr)
	out.SetTimeout(indexCachedFor)
	return 0
}

func (*index) Statfs(_ context.Context, out *fuse.StatfsOut) syscall.Errno { return statfs(out) }

func statfs(out *fuse.StatfsOut) syscall.Errno {
	out.Bsize, out.Frsize, out.NameLen = 4096, 4096, 255
	return 0
}
