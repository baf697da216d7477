package snapshot

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"strings"

	"github.com/storna/storna/internal/volume/stripe"
)

// Errors for an entry of the wrong kind.
var (
	ErrNotFolder = errors.New("not a folder")
	ErrNotFile   = errors.New("not a regular file")
)

// A Reader reads trees that may be a stranger's. Whatever is malformed gives
// an error that wraps ledger.RuleEncoding. It is safe for concurrent use.
type Reader struct {
	source Source
	pages  *Pages // may be nil
}

// NewReader returns a reader of the blobs in source.
func NewReader(source Source) *Reader { return &Reader{source: source} }

// get notices a cancellation even if the source has every blob at hand.
func (r *Reader) get(ctx context.Context, id ID) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return hideEOF(r.source.Get(ctx, id))
}

func (r *Reader) prefetch(ctx context.Context, id ID) func() ([]byte, error) {
	wait := r.source.Prefetch(ctx, id)
	return func() ([]byte, error) { return hideEOF(wait()) }
}

// hideEOF keeps a dropped connection from passing for the end of a file or a stream.
func hideEOF(data []byte, err error) ([]byte, error) {
	if !errors.Is(err, io.EOF) {
		return data, err
	}
	plain := errors.New(err.Error())
	if hole, ok := errors.AsType[*stripe.Hole](err); ok {
		return nil, &stripe.Hole{Err: plain, Final: hole.Final}
	}
	return nil, plain
}

// Children yields a folder's entries in name order. It yields a *stripe.Hole
// for a lost page and goes on; any other error is the last thing it yields.
func (r *Reader) Children(ctx context.Context, folder *Entry) iter.Seq2[Entry, error] {
	return r.ChildrenFrom(ctx, folder, "")
}

// ChildrenFrom is Children from the first name that is not before name. It reads no earlier page.
func (r *Reader) ChildrenFrom(ctx context.Context, folder *Entry, name string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		err := checkRoot(folder)
		if err == nil && folder.Kind != Folder {
			err = ErrNotFolder
		}
		if err != nil {
			yield(Entry{}, err)
			return
		}
		for c, from := r.cursor(ctx, folder, place{}), []byte(name); ; {
			e, _, err := c.next(from)
			if err != nil {
				if !yield(Entry{}, err) || !isHole(err) {
					return
				}
			} else if e == nil || !yield(*e, nil) {
				return
			}
		}
	}
}

// Find returns the entry at a slash-separated path, or an error that matches
// fs.ErrNotExist. It follows no links, and reads only the pages on the way.
func (r *Reader) Find(ctx context.Context, root *Entry, path string) (Entry, error) {
	if err := checkRoot(root); err != nil {
		return Entry{}, err
	}
	e, at := root, place{}
	for _, name := range splitPath(path) {
		var err error
		if e, at, err = r.cursor(ctx, e, at).find([]byte(name)); err != nil {
			return Entry{}, err
		}
		if e == nil {
			return Entry{}, &fs.PathError{Op: "find", Path: path, Err: fs.ErrNotExist}
		}
	}
	return *e, nil
}

func splitPath(path string) (names []string) {
	for name := range strings.SplitSeq(path, "/") {
		if name != "" && name != "." {
			names = append(names, name)
		}
	}
	return names
}
