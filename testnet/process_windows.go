package testnet

import (
	"os"
	"syscall"

	"golang.org/x/sys/windows"
)

// detached lets a node outlive the terminal that started it.
func detached() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{CreationFlags: windows.DETACHED_PROCESS | windows.CREATE_NEW_PROCESS_GROUP}
}

// terminate kills, as a detached process takes no signals here. A node is safe against that.
func terminate(process *os.Process) error { return process.Kill() }
