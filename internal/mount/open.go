//go:build linux || darwin

package mount

import (
	"context"
	"io"
	"sync"
	"syscall"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/storna/storna/client"
)

// maxHolding bounds the open files that hold fetched bytes, at up to 7 MB each. The rest fetch anew when they are read.
const maxHolding = 16

// An openFile is a file's contents, from its first read on.
type openFile struct {
	node *node

	mu       sync.Mutex // guards contents, and is held during a read
	contents client.Contents
}

func (n *node) Open(_ context.Context, flags uint32) (fusefs.FileHandle, uint32, syscall.Errno) {
	if flags&syscall.O_ACCMODE != syscall.O_RDONLY {
		return nil, 0, syscall.EROFS
	}
	return &openFile{node: n}, fuse.FOPEN_KEEP_CACHE, 0
}

func (f *openFile) Read(request context.Context, into []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	v := f.node.volume
	ctx, done := v.during(request)
	defer done()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.contents == nil {
		contents, err := f.node.entry.Load().Open(v.ctx)
		if err != nil {
			return nil, v.errno(ctx, f.node.path, err)
		}
		f.contents = contents
	}
	contents := f.contents
	stop := context.AfterFunc(ctx, func() { _ = contents.Close() })
	read, err := contents.ReadAt(into, offset)
	// The kernel takes a short read for the end of the file, so a failure must give no bytes at all.
	if failed := err != nil && err != io.EOF; !stop() || failed { //nolint:errorlint // a wrapped one is a dropped connection, not the end
		if f.close(); failed {
			return nil, v.errno(ctx, f.node.path, err)
		}
	}
	v.holding.Add(f, struct{}{})
	return fuse.ReadResultData(into[:read]), 0
}

func (f *openFile) close() {
	if f.contents != nil {
		_ = f.contents.Close() // it was only read
		f.contents = nil
	}
}

// shed frees what a file holds, unless it is being read. It is then about to be counted again, or to free that itself.
func (f *openFile) shed(struct{}) {
	if f.mu.TryLock() {
		defer f.mu.Unlock()
		f.close()
	}
}

func (f *openFile) Release(context.Context) syscall.Errno {
	f.node.volume.holding.Remove(f)
	f.mu.Lock()
	defer f.mu.Unlock()
	f.close()
	return 0
}

// listed is how many entries an open folder reads at a time.
const listed = 128

// An openFolder lists a folder of any size in bounded memory. The library makes its calls take turns.
type openFolder struct {
	node   *node
	next   []fuse.DirEntry
	from   string // the least name that has not been fetched
	offset uint64
}

func (n *node) OpendirHandle(context.Context, uint32) (fusefs.FileHandle, uint32, syscall.Errno) {
	d := &openFolder{node: n}
	d.rewind()
	return d, 0, 0
}

func (d *openFolder) rewind() {
	self := d.node.StableAttr().Ino
	d.next, d.from, d.offset = []fuse.DirEntry{{Name: ".", Mode: fuse.S_IFDIR, Ino: self}, {Name: "..", Mode: fuse.S_IFDIR, Ino: self}}, "", 0
	if _, parent := d.node.Parent(); parent != nil {
		d.next[1].Ino = parent.StableAttr().Ino
	}
}

func (d *openFolder) Readdirent(request context.Context) (*fuse.DirEntry, syscall.Errno) {
	if len(d.next) == 0 {
		if errno := d.fetch(request); len(d.next) == 0 {
			return nil, errno
		}
	}
	entry := d.next[0]
	d.next, d.offset = d.next[1:], d.offset+1
	entry.Off = d.offset
	return &entry, 0
}

func (d *openFolder) fetch(request context.Context) syscall.Errno {
	n := d.node
	ctx, done := n.volume.during(request)
	defer done()
	for e, err := range n.entry.Load().Children(ctx, d.from) {
		if err != nil {
			return n.volume.errno(ctx, n.path, err)
		}
		d.next, d.from = append(d.next, fuse.DirEntry{Name: e.Name(), Mode: kindOf(e), Ino: inodeOf(n.StableAttr().Ino, e.Name())}), e.Name()+"\x00"
		if len(d.next) == listed {
			break
		}
	}
	return 0
}

func (d *openFolder) Seekdir(request context.Context, offset uint64) syscall.Errno {
	if offset < d.offset {
		d.rewind()
	}
	for d.offset < offset {
		if entry, errno := d.Readdirent(request); entry == nil {
			return errno
		}
	}
	return 0
}
