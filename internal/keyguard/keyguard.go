// Package keyguard keeps copies of the owner's key out of volumes. They could not help to restore one, and a share would hand them out.
package keyguard

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"regexp"

	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/keyring"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// A Guard recognises one owner's key. One without a Secret recognises none.
type Guard struct {
	Secret *stripe.Key
	Notify func(format string, args ...any)
}

var anyKeyFile = regexp.MustCompile(`^\s*\{\s*"stornad"\s*:\s*"((owner|node|admin|auditor)-key|share)"`)

// File returns the contents of the owner's key file.
func (g Guard) File() []byte { return keyring.SecretFile.Encode(*g.Secret) }

// asText decodes a file. One that stornad refuses to load, such as UTF-16 without a byte-order mark,
// gives a key away all the same, and dropping its zero bytes shows that key.
func asText(contents []byte) []byte {
	plain, err := text.Normalize(contents)
	if err != nil {
		return bytes.ReplaceAll(contents, []byte{0}, nil)
	}
	return plain
}

// IsKey reports whether a file is the owner's key, however it was saved.
func (g Guard) IsKey(contents []byte) bool {
	seed, err := keyring.SecretFile.Decode(asText(contents))
	return err == nil && g.Secret != nil && seed == *g.Secret
}

func (g Guard) isIn(contents []byte) bool {
	return bytes.Contains(contents, hex.AppendEncode(nil, g.Secret[:]))
}

// mayBeKeyFile is a quick test, which spares most files the parsing.
func mayBeKeyFile(contents []byte) bool {
	const inUTF16 = "s\x00t\x00o\x00r\x00n\x00a\x00d"
	if len(contents) > folder.MaxKeyFile {
		return false
	}
	return bytes.Contains(contents, []byte("stornad")) || bytes.Contains(contents, []byte(inUTF16))
}

// Withhold returns why a file must not be stored, or "". It warns of files that hold a key and are stored all the same.
func (g Guard) Withhold(path string, contents []byte) (reason string) {
	if mayBeKeyFile(contents) {
		if g.IsKey(contents) {
			return "it is your stornad key, which a share of the volume would hand out"
		}
		if anyKeyFile.Match(asText(contents)) {
			g.Notify("warning: %s is a stornad key, and whoever gets a share of this volume gets it too", path)
			return ""
		}
	}
	if g.isIn(contents) {
		g.Notify("warning: %s holds your stornad key among other things; "+
			"whoever gets a share of this volume can read and delete all your volumes", path)
	}
	return ""
}

// Find returns the paths of the key among the files that a tree has beyond the one before, which may be nil.
// It reads only files that have a key's name or size, and goes on after a failure.
func (g Guard) Find(ctx context.Context, r *snapshot.Reader, before, top *snapshot.Entry) (paths []string, failure error) {
	size := uint64(len(g.File()))
	isSuspect := func(e *snapshot.Entry) bool {
		hasKeysName := e.Size <= folder.MaxKeyFile && bytes.HasSuffix(e.Name, []byte(".key"))
		return e.Kind == snapshot.File && (e.Size == size || hasKeysName)
	}
	for change, err := range r.Diff(ctx, before, top) {
		if err != nil || change.New == nil || !isSuspect(change.New) {
			failure = cmp.Or(failure, err)
			continue
		}
		var contents bytes.Buffer
		failure = cmp.Or(failure, r.CopyFile(ctx, change.New, &contents))
		if g.isIn(asText(contents.Bytes())) {
			paths = append(paths, change.Path)
		}
	}
	return paths, failure
}
