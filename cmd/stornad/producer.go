package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"

	"github.com/storna/storna/internal/plumbing/fault"
)

// A producer is a command's output, which ends in io.EOF only if the command succeeds.
// It starts at the first read, so that a put which is refused runs nothing.
type producer struct {
	start  func() (io.Reader, error)
	finish func() error
	cancel context.CancelFunc
}

func newProducer(ctx context.Context, line []string) (*producer, error) {
	if _, err := exec.LookPath(line[0]); err != nil {
		return nil, fault.Inputf("cannot run %s: %w", line[0], errors.Unwrap(err))
	}
	ctx, cancel := context.WithCancel(ctx)
	cmd := exec.CommandContext(ctx, line[0], line[1:]...)
	cmd.Stdin, cmd.Stderr = os.Stdin, os.Stderr
	// A dump may have a lock or a snapshot to release.
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, promptStop/2
	return &producer{
		cancel: cancel,
		start: sync.OnceValues(func() (io.Reader, error) {
			out, err := cmd.StdoutPipe()
			if err == nil {
				err = cmd.Start()
			}
			return out, fault.Input(err)
		}),
		finish: sync.OnceValue(func() error {
			if err := cmd.Wait(); err != nil {
				return fmt.Errorf("%s failed (%w), so nothing was stored", line[0], err)
			}
			return io.EOF
		}),
	}, nil
}

func (p *producer) Read(buffer []byte) (int, error) {
	out, err := p.start()
	if err != nil {
		return 0, err
	}
	n, err := out.Read(buffer)
	if errors.Is(err, io.EOF) {
		err = p.finish()
	}
	return n, err
}

// stop ends a command that is still running, and waits for it.
func (p *producer) stop() {
	p.cancel()
	if _, err := p.start(); err == nil {
		_ = p.finish() // the put has its own result
	}
}
