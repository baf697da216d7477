package folder

import (
	"context"
	"iter"

	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
)

// previous goes through one folder of the parent snapshot in step with the walk. It fetches nothing until it is asked.
type previous struct {
	ctx    context.Context
	reader *snapshot.Reader
	// own returns the entry that stood at the folder's path, or nil.
	own func() (*snapshot.Entry, error)

	next  func() (snapshot.Entry, error, bool)
	stop  func()
	entry *snapshot.Entry // the first that the walk has not passed
	ended bool
}

// find must be given names in order. It returns nil for one that was not there, or whose page is lost.
func (p *previous) find(name string) (*snapshot.Entry, error) {
	if p.next == nil && !p.ended {
		folder, err := p.own()
		if err != nil {
			return nil, err
		}
		if p.ended = folder == nil || folder.Kind != snapshot.Folder; !p.ended {
			p.next, p.stop = iter.Pull2(p.reader.Children(p.ctx, folder))
		}
	}
	for !p.ended && (p.entry == nil || string(p.entry.Name) < name) {
		switch entry, err, more := p.next(); {
		case !more:
			p.ended = true
		case err == nil:
			p.entry = &entry
		case !stripe.IsHole(err):
			return nil, err
		}
	}
	if p.ended || string(p.entry.Name) != name {
		return nil, nil
	}
	return p.entry, nil
}

func (p *previous) close() {
	if p.stop != nil {
		p.stop()
	}
}
