//go:build !linux && !darwin

package mount

import (
	"context"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/fault"
)

// Serve fails, since this system has no FUSE.
func Serve(context.Context, *client.History, Config) error {
	return fault.Inputf("mount needs FUSE, and so Linux or macOS; `stornad get --path` restores single files")
}
