package folder

import (
	"errors"
	"os"
	"time"

	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/internal/volume/snapshot"
)

const (
	// A file up to smallFile is read again if it changes meanwhile. A larger one fails at once.
	smallFile = 1 << 20
	rereads   = 3
)

// ErrChanged reports a file that was modified, other than at its end, while it was read.
var ErrChanged = errors.New("changed while it was read")

// readFile brings n up to date with the file that it opens, and reports whether a later change will show in that status.
func (r *reader) readFile(n *node) (held contents, settled bool, err error) {
	open, name := os.OpenFile, r.Path
	if n.in != nil {
		open, name = n.in.root.OpenFile, n.name
	}
	if r.buffer == nil {
		r.buffer, r.second = make([]byte, smallFile+1), make([]byte, smallFile)
	}
	for attempt := 1; ; attempt++ {
		file, err := open(name, readFlags, 0)
		if err != nil {
			return held, false, failed(err)
		}
		if r.stopped() {
			return held, false, file.Close()
		}
		c := &copying{reader: r, node: n, file: file}
		err = c.copy()
		_ = file.Close() // it was only read
		cause, failed := errors.AsType[unreadable](err)
		r.Torn = r.Torn || failed && c.out != nil
		if !failed || !errors.Is(cause.error, ErrChanged) || n.size > smallFile || attempt == rereads {
			return contentsOf(&c.stored), c.settled, err
		}
	}
}

// copying is one attempt at a file.
type copying struct {
	*reader
	node    *node
	file    *os.File
	out     *snapshot.FileWriter // nil until some of the file goes out
	stored  snapshot.Entry
	settled bool
}

// copy reads a file at rest to its end, whatever size it claims. One that changes is read up to its size at opening.
func (c *copying) copy() error {
	n, began := c.node, c.now()
	info, err := c.file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return unreadable{ErrChanged}
	}
	n.info, n.status = info, statusOf(info)
	attributes, attributesLast := c.attributes(n, attributesOf(c.file))
	c.stored.Attributes = attributes
	var sum checksum
	in, changed := newExtents(c.file, n.status), false
	if n.isFresh(began) {
		in.doubtHoles(n.status)
	}
	for ended := false; !ended; {
		var hole uint64
		var data []byte
		if hole, data, ended, err = in.next(c.buffer); err != nil {
			return unreadable{withoutPath(err)}
		}
		if info, err = c.file.Stat(); err != nil || uint64(info.Size()) < n.size {
			return unreadable{ErrChanged}
		}
		after := statusOf(info)
		if changed = changed || !after.sameAs(n.status); changed && in.offset >= n.size {
			data, ended = data[:n.size-min(n.size, sum.size+hole)], true
		}
		sum.add(hole, data)
		if ended && (changed || sum.size == n.size && c.mayChangeUnseen(began)) && !c.stillStartsWith(sum) {
			return unreadable{ErrChanged}
		}
		if ended && after.size > n.size {
			c.warn("%s grew while it was read; its first %s are stored", c.shown(n.at), units.Size(n.size))
		}
		if ended && c.out == nil && hole == 0 && c.Withhold != nil {
			if reason := c.Withhold(c.shown(n.at), data); reason != "" {
				return skip(reason)
			}
		}
		if err := c.store(hole, data); err != nil {
			return err
		}
	}
	c.settled = attributesLast && !changed && sum.size == n.size && c.showsChanges(n, began)
	return c.out.Finish(&c.stored)
}

func (c *copying) mayChangeUnseen(began time.Time) bool {
	return began.Sub(c.node.info.ModTime()) < fresh
}

func (c *copying) store(hole uint64, data []byte) error {
	if c.out == nil {
		c.out = c.reader.out.File(c.ctx)
	}
	if hole > 0 {
		if err := c.out.Hole(hole); err != nil {
			return err
		}
	}
	if _, err := c.out.Write(data); err != nil {
		return err
	}
	c.progress(hole + uint64(len(data)))
	return c.ctx.Err()
}

// stillStartsWith tells a log from a database. If a second reading gives the same bytes, the file held them all at once.
func (c *copying) stillStartsWith(sum checksum) bool {
	var again checksum
	in, size := newExtents(c.file, c.node.status), c.node.size
	if in.rewind() != nil {
		return false
	}
	for again.size < size {
		hole, data, ended, err := in.next(c.second[:min(size-again.size, smallFile)])
		if again.add(hole, data[:min(uint64(len(data)), size-again.size-hole)]); err != nil || ended && again.size < size {
			return false
		}
		if c.ctx.Err() != nil {
			return true // storing the rest reports that
		}
	}
	return again == sum
}
