package folder

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/snapshot"
)

// maxOmissions bounds the bytes of a record, which is enough for seven million paths.
const maxOmissions = 64 << 20

// Omissions record what a put left out, so that a restore never deletes it. The zero value says that nothing was.
type Omissions struct {
	_ struct{} `cbor:",toarray"`
	// Rules stand for the paths that match a pattern, now or later. Each put that gave the snapshot may have had its own.
	Rules []exclude.Saved
	// Paths are the ascending hashes of those that were left out for what they were at the time: unreadable, too
	// large, a mount point, and so on. They are hashed because a reader of the volume has no right to their names.
	Paths []uint64
}

func hashPath(at string) uint64 {
	sum := sha256.Sum256([]byte(at))
	return binary.BigEndian.Uint64(sum[:])
}

// newOmissions takes the hashes in any order.
func newOmissions(rules *exclude.Rules, hashes ...[]uint64) Omissions {
	paths := slices.Concat(hashes...)
	slices.Sort(paths)
	o := Omissions{Paths: slices.Compact(paths)}
	if rules != nil {
		o.Rules = []exclude.Saved{rules.Save()}
	}
	return o
}

// Union returns what either of two puts left out.
func (o Omissions) Union(other Omissions) Omissions {
	union := newOmissions(nil, o.Paths, other.Paths)
	union.Rules = slices.Clone(o.Rules)
	for _, rules := range other.Rules {
		isSame := func(known exclude.Saved) bool { return bytes.Equal(codec.Encode(known), codec.Encode(rules)) }
		if !slices.ContainsFunc(union.Rules, isSame) {
			union.Rules = append(union.Rules, rules)
		}
	}
	return union
}

// isTooLarge reports whether a put would leave out a file of this size.
func (o *Omissions) isTooLarge(size uint64) bool {
	return slices.ContainsFunc(o.Rules, func(r exclude.Saved) bool { return r.LargerThan > 0 && size > r.LargerThan })
}

// has reports whether the put left out a path, or a part of what lies below it.
func (o *Omissions) has(at string) bool {
	_, found := slices.BinarySearch(o.Paths, hashPath(at))
	return found
}

// Store returns the value for snapshot.Snapshot.Omissions. That is empty if the record is too large to be read back.
func (o Omissions) Store(ctx context.Context, w *snapshot.Writer) ([]snapshot.Entry, error) {
	data := codec.Encode(o)
	if len(data) > maxOmissions {
		return nil, nil
	}
	entry := snapshot.StreamEntry("")
	file := w.File(ctx)
	if _, err := file.Write(data); err != nil {
		return nil, err
	}
	if err := file.Finish(&entry); err != nil {
		return nil, err
	}
	return []snapshot.Entry{entry}, nil
}

// ReadOmissions reads the file that Store made.
func ReadOmissions(ctx context.Context, r *snapshot.Reader, file *snapshot.Entry) (*Omissions, error) {
	if file.Size > maxOmissions {
		return nil, codec.ErrMalformed
	}
	var data bytes.Buffer
	if err := r.CopyFile(ctx, file, &data); err != nil {
		return nil, err
	}
	o, err := codec.Decode[Omissions](data.Bytes())
	if err != nil {
		return nil, err
	}
	if !slices.IsSorted(o.Paths) {
		return nil, codec.ErrMalformed
	}
	return &o, nil
}
