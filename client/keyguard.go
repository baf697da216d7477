package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"regexp"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/volume/snapshot"
)

const maxKeyFile = folder.MaxKeyFile

var secretFileStart = regexp.MustCompile(`^\s*\{\s*"stornad"\s*:\s*"((owner|node|admin|auditor)-key|share)"`)

func (s Secret) isIn(contents []byte) bool {
	return bytes.Contains(contents, hex.AppendEncode(nil, s.key[:]))
}

func (c *Client) isOwnKey(contents []byte) bool {
	secret, err := ParseSecret(contents)
	return err == nil && c.config.Secret != nil && *secret.key == *c.config.Secret.key
}

// withhold keeps copies of the owner's key out of a volume. They could not help to restore it, and a share would hand them out.
func (c *Client) withhold(path string, contents []byte) (reason string) {
	if len(contents) <= maxKeyFile && (bytes.Contains(contents, []byte("stornad")) || bytes.Contains(contents, []byte("s\x00t\x00o\x00r\x00n\x00a\x00d"))) {
		if c.isOwnKey(contents) {
			return "it is your stornad key, which a share of the volume would hand out"
		}
		if plain, _ := text.Normalize(contents); secretFileStart.Match(plain) {
			c.notify("warning: %s is a stornad key, and whoever gets a share of this volume gets it too", path)
			return ""
		}
	}
	if c.config.Secret.isIn(contents) {
		c.notify("warning: %s holds your stornad key among other things; whoever gets a share of this volume can read and delete all your volumes", path)
	}
	return ""
}

// checkNoKey refuses a volume that holds the owner's key, as one does that an older build or a stream stored.
// It reads only the files that have a key's name or size.
func (c *Client) checkNoKey(ctx context.Context, v *volume) error {
	const advice = "put the volume again without it, with --keep-last 1 --rewrite"
	h, err := c.history(ctx, v, false)
	var before *snapshot.Entry
	for i := 0; err == nil && i < len(h.opened.Catalog.Snapshots); i++ {
		s := &h.opened.Catalog.Snapshots[i]
		var found []string
		if found, err = c.findKeys(ctx, h.readerOf(s), before, &s.Root); len(found) > 0 {
			return fault.Inputf("volume %q holds your key as %s, in snapshot %s, and a share would hand it out; %s", v.Root.Name, cmp.Or(found[0], string(s.Root.Name)), s.ID(), advice)
		}
		before = &s.Root
	}
	if err == nil && h.opened.Log != nil {
		var lingers bool
		if lingers, err = h.opened.Log.HasContents(ctx, c.config.Secret.Encode()); lingers {
			return fault.Inputf("volume %q still holds your key, from a snapshot that was forgotten, and a share would hand it out; %s", v.Root.Name, advice)
		}
	}
	if err != nil && ctx.Err() == nil {
		c.notify("warning: the volume could not be checked for a copy of your key: %v", err)
	}
	return ctx.Err()
}

// findKeys looks among the files that a tree has beyond the one before. It goes on after a failure.
func (c *Client) findKeys(ctx context.Context, r *snapshot.Reader, before, top *snapshot.Entry) (paths []string, failure error) {
	size := uint64(len(c.config.Secret.Encode()))
	for change, err := range r.Diff(ctx, before, top) {
		e := change.New
		if err != nil || e == nil || e.Kind != snapshot.File || e.Size != size && (e.Size > maxKeyFile || !bytes.HasSuffix(e.Name, []byte(".key"))) {
			failure = cmp.Or(failure, err)
			continue
		}
		var contents bytes.Buffer
		failure = cmp.Or(failure, r.CopyFile(ctx, e, &contents))
		if plain, _ := text.Normalize(contents.Bytes()); c.config.Secret.isIn(plain) {
			paths = append(paths, change.Path)
		}
	}
	return paths, failure
}
