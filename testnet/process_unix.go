//go:build unix

package testnet

import (
	"os"
	"syscall"
)

// detached lets a node outlive the terminal that started it.
func detached() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setsid: true} }

func terminate(process *os.Process) error { return process.Signal(syscall.SIGTERM) }
