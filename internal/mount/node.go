//go:build linux || darwin

package mount

import (
	"context"
	"hash/maphash"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/storna/storna/client"
)

// A node is a file, folder or link. It lives for as long as the kernel remembers it.
type node struct {
	fusefs.Inode
	volume *volume
	path   string    // below the mount, for messages
	made   time.Time // the snapshot's time, for what has none of its own
	// entry always has the same contents. A snapshot's top folder gets it anew from each later history.
	entry atomic.Pointer[client.Entry]
}

// newNode makes the inode of an entry.
func (v *volume) newNode(ctx context.Context, parent *fusefs.Inode, n *node, e *client.Entry, number uint64) *fusefs.Inode {
	n.volume = v
	n.entry.Store(e)
	// The library takes two nodes with one number and one generation for the same file.
	return parent.NewInode(ctx, n, fusefs.StableAttr{Mode: kindOf(e), Ino: number, Gen: v.nodes.Add(1)})
}

func kindOf(e *client.Entry) uint32 {
	switch e.Mode().Type() {
	case fs.ModeDir:
		return fuse.S_IFDIR
	case fs.ModeSymlink:
		return fuse.S_IFLNK
	}
	return fuse.S_IFREG
}

func (n *node) describe(out *fuse.Attr) {
	e := n.entry.Load()
	mode := e.Mode()
	// One link tells find that it cannot count a folder's folders from it.
	out.Mode, out.Nlink, out.Owner, out.Size = kindOf(e)|uint32(mode.Perm()), 1, n.volume.user, uint64(len(e.Target()))
	if mode&fs.ModeSticky != 0 {
		out.Mode |= syscall.S_ISVTX
	}
	// A copy keeps the privileges that it is shown, so they come only with the identity that they belonged to.
	if user, group, stored := e.Owner(); stored && !n.volume.Shared {
		out.Owner = fuse.Owner{Uid: user, Gid: group}
		if mode&fs.ModeSetuid != 0 {
			out.Mode |= syscall.S_ISUID
		}
		if mode&fs.ModeSetgid != 0 {
			out.Mode |= syscall.S_ISGID
		}
	}
	if mode.IsRegular() {
		out.Size = e.Size()
	}
	modified := e.Modified()
	if modified.IsZero() {
		modified = n.made
	}
	out.SetTimes(&modified, &modified, &modified)
}

func (n *node) Getattr(_ context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	n.describe(&out.Attr)
	return 0
}

func (n *node) Lookup(request context.Context, name string, out *fuse.EntryOut) (*fusefs.Inode, syscall.Errno) {
	if known := n.GetChild(name); known != nil {
		known.Operations().(*node).describe(&out.Attr)
		return known, 0
	}
	ctx, done := n.volume.during(request)
	defer done()
	e, err := n.entry.Load().Child(ctx, name)
	if isAbsent(err) {
		return nil, syscall.ENOENT
	} else if err != nil {
		return nil, n.volume.errno(ctx, n.path, err)
	}
	child := &node{path: n.path + "/" + name, made: n.made}
	inode := n.volume.newNode(ctx, &n.Inode, child, e, inodeOf(n.StableAttr().Ino, name))
	child.describe(&out.Attr)
	return inode, 0
}

// Access answers cd and access(2) by what reads do. Only whoever mounted the volume reaches it, and may read all of it.
func (n *node) Access(_ context.Context, mask uint32) syscall.Errno {
	mode := n.entry.Load().Mode()
	runnable := !mode.IsRegular() || mode&0o111 != 0
	switch {
	case mask&unix.W_OK != 0:
		return syscall.EROFS
	case mask&unix.X_OK != 0 && !runnable:
		return syscall.EACCES
	}
	return 0
}

func (n *node) Readlink(context.Context) ([]byte, syscall.Errno) {
	return []byte(n.entry.Load().Target()), 0
}

func (*node) Statfs(_ context.Context, out *fuse.StatfsOut) syscall.Errno { return statfs(out) }

func (n *node) attributes() []client.Attribute {
	return slices.DeleteFunc(n.entry.Load().Attributes(), func(a client.Attribute) bool { return n.volume.Shared && !strings.HasPrefix(a.Name, "user.") })
}

// fill answers as the system calls do, with the size that is needed if the buffer is too small.
func fill(buffer []byte, value string) (uint32, syscall.Errno) {
	if len(buffer) < len(value) {
		return uint32(len(value)), syscall.ERANGE
	}
	return uint32(copy(buffer, value)), 0
}

func (n *node) Getxattr(_ context.Context, name string, buffer []byte) (uint32, syscall.Errno) {
	for _, a := range n.attributes() {
		if a.Name == name {
			return fill(buffer, a.Value)
		}
	}
	return 0, fusefs.ENOATTR
}

func (n *node) Listxattr(_ context.Context, buffer []byte) (uint32, syscall.Errno) {
	var names strings.Builder
	for _, a := range n.attributes() {
		names.WriteString(a.Name + "\x00")
	}
	return fill(buffer, names.String())
}

var inodeSeed = maphash.MakeSeed()

// inodeOf gives a path the same number after the kernel has forgotten it. The library's own numbers have the top bit set.
func inodeOf(folder uint64, name string) uint64 {
	type place struct {
		folder uint64
		name   string
	}
	return maphash.Comparable(inodeSeed, place{folder, name})>>1 | 2
}
