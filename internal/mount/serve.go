//go:build linux || darwin

package mount

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	fusefs "github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
)

// A snapshot never changes, so the kernel may keep what it has learnt.
const cachedFor = time.Hour

// interruptGrace keeps the signals that programs handle and go on from, such as Go's own, from failing their reads.
const interruptGrace = time.Second

// A volume is what the nodes of one mount share.
type volume struct {
	Config
	ctx     context.Context // ends with the mount
	user    fuse.Owner
	holding *lru.Cache[*openFile, struct{}]
	nodes   atomic.Uint64 // made so far
	listing atomic.Pointer[listing]

	mu     sync.Mutex // guards the fields below
	warned string
	at     time.Time
}

// Serve mounts a history and follows its volume. It returns once ctx has ended or the folder was unmounted.
func Serve(ctx context.Context, h *client.History, config Config) error {
	dir, err := filepath.Abs(config.Dir)
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return fault.Input(err)
	}
	v := &volume{Config: config, ctx: ctx, user: fuse.Owner{Uid: uint32(os.Getuid()), Gid: uint32(os.Getgid())}}
	v.holding, _ = lru.NewWithEvict(maxHolding, (*openFile).shed) // the size is positive
	v.listing.Store(listingOf(h))
	top := v.newTop()
	quiet := log.New(io.Discard, "", 0)
	server, err := fusefs.Mount(dir, top, &fusefs.Options{
		EntryTimeout: new(cachedFor), AttrTimeout: new(cachedFor), NegativeTimeout: new(cachedFor), NullPermissions: true, Logger: quiet,
		MountOptions: fuse.MountOptions{
			FsName: "stornad", Name: "stornad", Options: []string{"ro", "nosuid", "nodev"}, DirectMount: os.Geteuid() == 0, Logger: quiet,
			// Reads that come in order are what makes a file fetch ahead.
			SyncRead: true, MaxWrite: 1 << 20,
		},
	})
	if err != nil {
		return fault.Inputf("cannot mount at %s, which needs FUSE (on Debian, the package fuse3): %w", config.Dir, err)
	}
	mounted, unmounted := context.WithCancel(ctx)
	defer unmounted()
	go func() {
		server.Wait()
		unmounted()
	}()
	err = config.Ready()
	if err == nil {
		v.follow(mounted, h, top)
		if ctx.Err() == nil {
			return nil // someone else has unmounted it
		}
	}
	// A program that still has a file open must not keep the mount, or this process, alive.
	if busy := server.Unmount(); busy != nil {
		if failure := detach(dir); failure != nil {
			return fmt.Errorf("cannot unmount %s: %w", config.Dir, failure)
		}
	}
	return err
}

// during returns the context for a request, which ends a little after that is interrupted.
func (v *volume) during(request context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(v.ctx)
	stop := context.AfterFunc(detached{request.Done()}, func() { time.AfterFunc(interruptGrace, cancel) })
	return ctx, func() {
		stop()
		cancel()
	}
}

// detached is a request's cancellation without the request, which the library reuses.
type detached struct{ done <-chan struct{} }

func (d detached) Done() <-chan struct{}     { return d.done }
func (detached) Deadline() (time.Time, bool) { return time.Time{}, false }
func (detached) Value(any) any               { return nil }

func (d detached) Err() error {
	select {
	case <-d.done:
		return context.Canceled
	default:
		return nil
	}
}

// errno says why a request failed. The program that made it is told no more than a number, so the reason is printed.
func (v *volume) errno(ctx context.Context, path string, err error) syscall.Errno {
	switch {
	case err == nil:
		return 0
	case v.ctx.Err() != nil:
		return syscall.EIO
	case ctx.Err() != nil:
		return syscall.EINTR
	}
	v.warn(fmt.Sprintf("cannot read %s: %v", path, err))
	return syscall.EIO
}

// warn passes a message on, unless it was the last one and is under a minute old.
func (v *volume) warn(message string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if message != v.warned || time.Since(v.at) > time.Minute {
		v.warned, v.at = message, time.Now()
		v.Warn(message)
	}
}

// isAbsent tells a name that the snapshot lacks from a missing file on the way to it, such as one of the home's.
func isAbsent(err error) bool {
	failure, ok := errors.AsType[*fs.PathError](err)
	return ok && failure.Op == "find" && errors.Is(err, fs.ErrNotExist)
}
