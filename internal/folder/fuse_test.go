//go:build root && linux

package folder

import (
	"context"
	"os"
	"strings"
	"syscall"
	"testing"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/storna/storna/internal/plumbing/must"
)

// A remoteNode behaves as on sshfs, which gives a file's mtime as its ctime, and on rclone, which fails to list attributes.
type remoteNode struct {
	*fusefs.LoopbackNode
	listing syscall.Errno
}

func (n *remoteNode) WrapChild(_ context.Context, child fusefs.InodeEmbedder) fusefs.InodeEmbedder {
	return &remoteNode{child.(*fusefs.LoopbackNode), n.listing}
}

func (n *remoteNode) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fusefs.Inode, syscall.Errno) {
	child, errno := n.LoopbackNode.Lookup(ctx, name, out)
	out.Ctime, out.Ctimensec = out.Mtime, out.Mtimensec
	return child, errno
}

func (n *remoteNode) Getattr(ctx context.Context, _ fusefs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	errno := n.LoopbackNode.Getattr(ctx, nil, out)
	out.Ctime, out.Ctimensec = out.Mtime, out.Mtimensec
	return errno
}

func (n *remoteNode) Listxattr(context.Context, []byte) (uint32, syscall.Errno) { return 0, n.listing }

func mountRemote(t *testing.T, dir string, listing syscall.Errno) string {
	point := t.TempDir()
	root := &remoteNode{must.Get(fusefs.NewLoopbackRoot(dir)).(*fusefs.LoopbackNode), listing}
	server := must.Get(fusefs.Mount(point, root, &fusefs.Options{MountOptions: fuse.MountOptions{DirectMount: true}}))
	t.Cleanup(func() { check(t, server.Unmount()) })
	return point
}

func TestRemoteFileSystem(t *testing.T) {
	t.Run("a change that leaves no trace in the status is stored", func(t *testing.T) {
		dir := folderOf(t, "a", "d/b")
		r := newRoutine(t, mountRemote(t, dir, 0))
		r.put()
		editUnseen(t, dir+"/d/b")
		r.wantRead("a", "d/b")
		if r.text("d/b") != textOf(dir+"/d/b") || must.Get(r.Survey(t.Context())).Settled {
			t.Error("the old bytes are stored, or the source counts as settled")
		}
	})
	t.Run("attributes that cannot be listed cost one warning", func(t *testing.T) {
		for _, errno := range []syscall.Errno{syscall.EIO, syscall.EPERM} {
			dir, v := folderOf(t, "a", "d/b"), newVolume(t)
			check(t, os.Symlink("a", dir+"/link"))
			var warnings []string
			must.Get(v.read(&Source{Path: mountRemote(t, dir, errno), Warn: func(w string) { warnings = append(warnings, w) }}))
			if len(v.paths()) != 4 || v.text("d/b") != body("d/b") || len(warnings) != 1 || !strings.Contains(warnings[0], errno.Error()) {
				t.Errorf("it stored %q, and said %q", v.paths(), warnings)
			}
		}
	})
}
