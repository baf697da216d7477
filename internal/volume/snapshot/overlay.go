package snapshot

import (
	"bytes"
	"context"
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/storna/storna/internal/volume/stripe"
)

// Edited returns a tree as it would be after some edits, and a reader of it. The pages that differ stay in memory.
func (r *Reader) Edited(ctx context.Context, root Entry, edits []Edit) (*Reader, Entry, error) {
	if len(edits) == 0 {
		return r, root, nil
	}
	pages := &overlay{below: r.source, added: map[ID][]byte{}}
	edited, err := Apply(ctx, r, NewWriter(pages, stripe.Key{}), root, edits)
	return NewReader(pages), edited, err
}

// Selected returns a folder with only some paths below it and the folders that lead to them, and a reader of that.
func (r *Reader) Selected(ctx context.Context, root Entry, paths []string) (*Reader, Entry, error) {
	var leading, selected []Edit
	for _, path := range paths {
		names := splitPath(path)
		if len(names) == 0 {
			return r, root, nil
		}
		for depth := 1; depth <= len(names); depth++ {
			at := strings.Join(names[:depth], "/")
			entry, err := r.Find(ctx, &root, at)
			if err != nil {
				return nil, Entry{}, err
			}
			if depth < len(names) {
				leading = append(leading, Edit{Path: at, Entry: new(emptied(entry))})
			} else {
				selected = append(selected, Edit{Path: at, Entry: &entry})
			}
		}
	}
	// An edit undoes the earlier ones below it, so each folder must come before what it holds.
	slices.SortFunc(leading, func(a, b Edit) int { return strings.Compare(a.Path, b.Path) })
	return r.Edited(ctx, emptied(root), append(leading, selected...))
}

func emptied(folder Entry) Entry {
	folder.Pieces = nil
	folder.setTally(tally{})
	return folder
}

// An overlay holds blobs in memory, above a source of the rest. It is read only once all have been added.
type overlay struct {
	below Source
	added map[ID][]byte
}

func (o *overlay) Add(_ context.Context, _ bool, data []byte) (ID, error) {
	id := ID(sha256.Sum256(data))
	o.added[id] = bytes.Clone(data)
	return id, nil
}

func (o *overlay) Get(ctx context.Context, id ID) ([]byte, error) {
	if data, ok := o.added[id]; ok {
		return data, nil
	}
	return o.below.Get(ctx, id)
}

func (o *overlay) Prefetch(ctx context.Context, id ID) func() ([]byte, error) {
	if data, ok := o.added[id]; ok {
		return func() ([]byte, error) { return data, nil }
	}
	return o.below.Prefetch(ctx, id)
}
