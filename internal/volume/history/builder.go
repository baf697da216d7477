package history

import (
	"context"

	"github.com/storna/storna/internal/volume/snapshot"
)

// A builder makes a tree of entries that come depth first.
type builder struct {
	writer *snapshot.Writer
	open   []openFolder
	top    snapshot.Entry
}

type openFolder struct {
	entry    snapshot.Entry
	children *snapshot.FolderWriter
}

func newBuilder(w *snapshot.Writer) *builder { return &builder{writer: w} }

func (b *builder) add(ctx context.Context, depth int, e snapshot.Entry) error {
	if err := b.closeTo(depth); err != nil {
		return err
	}
	if e.Kind != snapshot.Folder {
		return b.place(e)
	}
	b.open = append(b.open, openFolder{e, b.writer.Folder(ctx)})
	return nil
}

func (b *builder) place(e snapshot.Entry) error {
	if len(b.open) == 0 {
		b.top = e
		return nil
	}
	return b.open[len(b.open)-1].children.Add(e)
}

func (b *builder) closeTo(depth int) (err error) {
	for len(b.open) > depth && err == nil {
		last := b.open[len(b.open)-1]
		b.open = b.open[:len(b.open)-1]
		if err = last.children.Finish(&last.entry); err == nil {
			err = b.place(last.entry)
		}
	}
	return err
}

func (b *builder) finish() (snapshot.Entry, error) {
	err := b.closeTo(0)
	return b.top, err
}
