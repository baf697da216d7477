package folder

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/proofs/tree"
)

// A Listing is what one Read found.
type Listing struct {
	// Digest is what a Survey would have given for the source as it was read.
	Digest   tree.Hash
	Root     snapshot.Entry
	Problems []Problem
	// Omissions record the problems, and all else that was left out.
	Omissions Omissions
	// Doubtful says that reading the same source again may give more.
	Doubtful bool
	// Torn says that a file failed halfway, so that blobs may have been added which Root does not use.
	Torn bool
}

// Read stores the source through w. A file that has not changed takes its contents from parent, which may be nil, unread.
// Unless it is to keep going, a path that fails ends the storing, and the rest are only tried, so that all can be named.
func (s *Source) Read(ctx context.Context, w *snapshot.Writer, old *snapshot.Reader, parent *snapshot.Entry) (listing Listing, err error) {
	s.stamped = false
	walk, top, err := s.startWalk(ctx)
	if err != nil {
		return Listing{}, err
	}
	r := &reader{walk: walk, out: w, old: old, oldStamps: &stampReader{}, newStamps: &stampWriter{}, linked: map[inode]*linkedFile{}, statuses: newStatuses()}
	if s.Stamps != "" {
		if r.newStamps = writeStamps(s.Stamps + nextStamps); !s.Reread && parent != nil {
			r.oldStamps = readStamps(s.Stamps)
		}
	}
	r.Root, err = r.entry(top, func() (*snapshot.Entry, error) { return parent, nil })
	if skipped, ok := errors.AsType[skip](err); ok {
		err = fault.Inputf("cannot store %s: %s", s.Path, skipped)
	} else if cause, ok := errors.AsType[unreadable](err); ok && errors.Is(cause.error, ErrChanged) {
		err = fmt.Errorf("%s %w; run put again when it is at rest", s.Path, ErrChanged)
	} else if ok {
		err = text.PathError(s.Path, cause.error)
	} else if err == nil && r.stopped() {
		err = ErrProblems
	}
	r.oldStamps.close()
	r.Digest = r.statuses.digest(walk)
	r.Omissions = newOmissions(s.Exclude, walk.omitted, r.unread)
	if r.unattributed.count > 0 {
		s.warn("warning: stored %s without all extended attributes: %v", r.unattributed.in(s.Path), r.unattributed.cause)
	}
	s.stamped = r.newStamps.close(err == nil)
	return r.Listing, err
}

type reader struct {
	*walk
	Listing
	out            *snapshot.Writer
	old            *snapshot.Reader
	oldStamps      *stampReader
	newStamps      *stampWriter
	statuses       *statuses
	linked         map[inode]*linkedFile
	buffer, second []byte   // the second is for reading a file again
	unread         []uint64 // the hashes of the paths that were left out
	unattributed   tally
}

// A linkedFile is one of which further names may come.
type linkedFile struct {
	status   status
	contents contents
	id       [16]byte
	seen     uint64
	settled  bool
}

// An earlier returns what the parent snapshot has at some path, or nil.
type earlier func() (*snapshot.Entry, error)

func (r *reader) stopped() bool { return len(r.Problems) > 0 && !r.KeepGoing }

func (r *reader) progress(bytes uint64) {
	if r.Progress != nil && bytes > 0 {
		r.Progress(bytes)
	}
}

func (n *node) entry(kind snapshot.Kind) snapshot.Entry {
	entry := snapshot.NewEntry(n.info, n.name, kind)
	if n.unix {
		entry.Owner = []uint32{n.user, n.group}
	}
	return entry
}

func (r *reader) entry(n *node, was earlier) (snapshot.Entry, error) {
	switch r.statuses.note(n, n.mode.IsDir() && r.isFenced(n)); {
	case n.mode.IsDir():
		return r.folder(n, was)
	case n.mode&fs.ModeSymlink != 0:
		return r.link(n)
	}
	return r.file(n, was)
}

func (r *reader) folder(n *node, was earlier) (snapshot.Entry, error) {
	entry, out := n.entry(snapshot.Folder), r.out.Folder(r.ctx)
	if r.isFenced(n) {
		r.fence(n)
	} else {
		l, err := r.list(n)
		if err != nil {
			return entry, err
		}
		defer l.close()
		entry.Attributes, _ = r.attributes(n, attributesOf(l.dir))
		old := &previous{ctx: r.ctx, reader: r.old, own: was}
		defer old.close()
		if err := r.children(n, l, func(child *node) error {
			entry, err := r.entry(child, func() (*snapshot.Entry, error) { return old.find(child.name) })
			if err != nil || r.stopped() {
				return err
			}
			return out.Add(entry)
		}, r.leave); err != nil || r.stopped() {
			return entry, err
		}
	}
	err := out.Finish(&entry)
	return entry, err
}

func (r *reader) leave(at string, why error) {
	r.unread = append(r.unread, hashPath(at))
	if cause, ok := errors.AsType[unreadable](why); ok {
		r.Problems = append(r.Problems, Problem{Path: at, Err: cause.error})
	} else {
		r.warn("skipped %s: %s", r.shown(at), why)
	}
}

func (r *reader) link(n *node) (snapshot.Entry, error) {
	entry := n.entry(snapshot.Link)
	target, err := n.in.root.Readlink(n.name)
	if err != nil {
		return entry, failed(err)
	}
	entry.Target = []byte(target)
	entry.Attributes, _ = r.attributes(n, attributesOfLink(n.in.place, n.name, r.systemPath(n.at)))
	return entry, nil
}

// file takes the contents from another name of the file, from the parent snapshot or, failing those, from the disk.
func (r *reader) file(n *node, was earlier) (entry snapshot.Entry, err error) {
	var held contents
	var settled bool
	if first := r.linked[n.inode]; first != nil && first.status.sameAs(n.status) {
		held, settled = first.contents, first.settled
		r.progress(held.Size)
	} else if held, settled, err = r.unchanged(n, was); settled {
		r.progress(held.Size)
	} else if err == nil {
		held, settled, err = r.readFile(n)
	}
	if err != nil || r.stopped() {
		return entry, err
	}
	entry = n.entry(snapshot.File)
	if held.putIn(&entry); n.linked() && n.in != nil {
		entry.HardLink = r.hardLink(n, held, settled)
	}
	if settled && r.Stamps != "" {
		r.newStamps.add(n.at, stampOf(n, held))
	}
	return entry, nil
}

// unchanged returns the parent's contents if a stamp shows that the file, as it is now, had just those.
func (r *reader) unchanged(n *node, was earlier) (held contents, ok bool, err error) {
	stamped, found := r.oldStamps.find(n.at)
	if !found || !r.showsChanges(n, r.now()) {
		return held, false, nil
	}
	old, err := was()
	if err != nil || old == nil || old.Kind != snapshot.File {
		return held, false, err
	}
	held = contentsOf(old)
	return held, stampOf(n, held) == stamped, nil
}

// hardLink names a file after its first path, since its inode's number would differ in a copy of the source.
// One that changed between two of its names counts as two files.
func (r *reader) hardLink(n *node, held contents, settled bool) []byte {
	first := r.linked[n.inode]
	if first == nil || !first.status.sameAs(n.status) {
		sum := sha256.Sum256([]byte(n.at))
		first = &linkedFile{status: n.status, contents: held, id: [16]byte(sum[:]), settled: settled}
		r.linked[n.inode] = first
	}
	if first.seen++; first.seen == n.names {
		delete(r.linked, n.inode)
	}
	return first.id[:]
}
