package client

import (
	"context"
	"io"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/reading"
)

// GetOptions adjusts a restore.
type GetOptions struct {
	// Path restores only this file or folder of the volume. It is slash-separated.
	Path string
	// Force overwrites what the snapshot has, each file in one step, and leaves the rest of the destination.
	Force bool
	// Delete is Force, and removes the rest too. It never removes what the snapshot's put left out.
	Delete bool
	// KeepGoing restores what can be. If it leaves paths out, both the result and a *PathsError
	// are returned. What the destination has at those paths stays, and nothing is deleted.
	KeepGoing bool
}

// GetResult says what was restored.
type GetResult struct {
	Volume string `json:"volume"`
	Bytes  uint64 `json:"bytes"`
	Files  uint64 `json:"files"`
	// Deleted counts the files, links and folders that GetOptions.Delete removed.
	Deleted uint64 `json:"deleted"`
}

// Get restores the newest snapshot of a volume to out, which becomes the file or folder. It
// works around dead, slow and lying nodes, and leaves nothing behind if it fails.
// Files that cannot be restored give a *PathsError, which matches ErrLost if any is gone for good.
func (c *Client) Get(ctx context.Context, name, out string, options GetOptions) (*GetResult, error) {
	if err := c.reader.CheckDestination(out, reading.RestoreOptions(options)); err != nil {
		return nil, err
	}
	s, err := c.Latest(ctx, name)
	if err != nil {
		return nil, err
	}
	return s.Restore(ctx, out, options)
}

// Restore is Client.Get for this snapshot.
func (s *Snapshot) Restore(ctx context.Context, out string, options GetOptions) (*GetResult, error) {
	return s.resultOf(s.opened.Restore(ctx, out, reading.RestoreOptions(options)))
}

// RestorePaths is Restore for several files or folders, which keep their places under out. It ignores options.Path.
func (s *Snapshot) RestorePaths(ctx context.Context, out string, paths []string, options GetOptions) (*GetResult, error) {
	return s.resultOf(s.opened.RestorePaths(ctx, out, paths, reading.RestoreOptions(options)))
}

// Copy writes one file of the volume to out. For a volume that is a single file, path is empty.
func (s *Snapshot) Copy(ctx context.Context, out io.Writer, path string) (*GetResult, error) {
	return s.resultOf(s.opened.Copy(ctx, out, path))
}

func (s *Snapshot) resultOf(restored *folder.Restored, err error) (*GetResult, error) {
	if restored == nil {
		return nil, withPaths(err)
	}
	return &GetResult{Volume: s.history.name(), Bytes: restored.Bytes, Files: restored.Files, Deleted: restored.Deleted}, withPaths(err)
}
