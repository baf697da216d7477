package testnet

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/node"
)

// LogFile is the node's log in each home.
const LogFile = "node.log"

const (
	startPatience = time.Minute
	stopPatience  = 10 * time.Second
	poll          = 20 * time.Millisecond
)

// Start runs a node as a process of its own, unless it is running, and returns once it listens.
func (n *Net) Start(ctx context.Context, name string) error {
	home, err := n.home(name)
	if err != nil {
		return err
	}
	// A node that was just killed may hold its lock a moment longer; one that answers is really running.
	for deadline := time.Now().Add(stopPatience); isRunning(home); latest.Sleep(ctx, poll) {
		if _, err := home.Status(ctx); err == nil && isRunning(home) {
			return nil
		} else if err != nil && (time.Now().After(deadline) || ctx.Err() != nil) {
			return err
		}
	}
	cmd, exited, err := n.spawn(home)
	if err != nil {
		return fmt.Errorf("start %s: %w", name, err)
	}
	for deadline := time.Now().Add(startPatience); time.Now().Before(deadline) && ctx.Err() == nil; {
		if process, _ := home.Process(); process.PID == cmd.Process.Pid && len(process.Addresses) > 0 {
			return nil
		}
		if latest.Changed(ctx, poll, exited) {
			return fmt.Errorf("%s did not start: %s", name, lastLine(home.Path(LogFile)))
		}
	}
	_ = cmd.Process.Kill()
	<-exited
	return fmt.Errorf("%s did not start in time; see %s", name, home.Path(LogFile))
}

func isRunning(home *node.Home) bool {
	_, running := home.Process()
	return running
}

func (n *Net) spawn(home *node.Home) (*exec.Cmd, <-chan struct{}, error) {
	binary := n.Binary
	if binary == "" {
		var err error
		if binary, err = os.Executable(); err != nil {
			return nil, nil, err
		}
	}
	log, err := os.OpenFile(home.Path(LogFile), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, nil, err
	}
	defer log.Close()
	cmd := exec.Command(binary, "run", "--home", home.Dir)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, detached()
	if err := cmd.Start(); err != nil {
		return nil, nil, err
	}
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = cmd.Wait() // its log says how it ended
	}()
	return cmd, exited, nil
}

func lastLine(path string) string {
	data, _ := os.ReadFile(filepath.Clean(path)) // without a log there is nothing to quote
	log := strings.TrimSpace(string(data))
	return strings.TrimPrefix(log[strings.LastIndex(log, "\n")+1:], "stornad: ")
}

// Stop ends a node cleanly, or by force if that takes too long. A stopped node is no error.
func (n *Net) Stop(ctx context.Context, name string) error { return n.end(ctx, name, stopPatience) }

// Kill ends a node at once, as a crash would.
func (n *Net) Kill(ctx context.Context, name string) error { return n.end(ctx, name, 0) }

// end signals only the process that holds the home's lock, so never one that has inherited an old ID.
func (n *Net) end(ctx context.Context, name string, patience time.Duration) error {
	home, err := n.home(name)
	if err != nil {
		return err
	}
	for began, asked := time.Now(), false; ; {
		holder, running := home.Process()
		if !running {
			return nil
		}
		if process, err := os.FindProcess(holder.PID); holder.PID > 0 && err == nil {
			if time.Since(began) >= patience {
				_ = process.Kill() // the lock shows whether it worked
			} else if !asked {
				asked = terminate(process) == nil
			}
			_ = process.Release()
		}
		if time.Since(began) > patience+stopPatience || !latest.Sleep(ctx, poll) {
			return fmt.Errorf("%s (process %d) has not stopped", name, holder.PID)
		}
	}
}
