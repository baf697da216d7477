package folder

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/proofs/tree"
)

// A Survey is what can be told of a source without reading its files.
type Survey struct {
	// Bytes leaves out holes, and further names of one file. Size counts both.
	Bytes, Size uint64
	// Digest covers the path and the status of all that is to be stored, and what is left out.
	Digest tree.Hash
	// Settled says that if a later survey has the same Digest, nothing that Read would store has changed.
	Settled bool
}

// Survey opens no file but a marker whose header it must check. Read reports what cannot be read.
func (s *Source) Survey(ctx context.Context) (Survey, error) {
	w, top, err := s.startWalk(ctx)
	if err != nil {
		return Survey{}, err
	}
	v := &surveyor{walk: w, found: Survey{Settled: true}, began: s.now(), statuses: newStatuses(), counted: map[inode]bool{}}
	if err := v.visit(top); isLeftOut(err) {
		v.found.Settled = false
	} else if err != nil {
		return Survey{}, err
	}
	v.found.Digest = v.statuses.digest(w)
	if !top.entered {
		return v.found, nil
	}
	return v.found, v.judgeExclusions(top)
}

// judgeExclusions says where the rules do not seem to do what was meant.
func (v *surveyor) judgeExclusions(top *node) error {
	for _, warning := range v.Exclude.Warnings() {
		v.warn("warning: %s", warning)
	}
	if v.visited > 1 || v.Exclude == nil {
		return nil
	}
	l, err := v.list(top)
	if err != nil {
		return nil // Read reports it
	}
	defer l.close()
	for name := range l.names.drain {
		if pattern := l.scope.CatchAll(name); pattern != "" {
			return fault.Inputf("the exclude pattern %s leaves nothing of %s to store", pattern, v.Path)
		}
		v.warn("warning: everything in %s is left out, so the snapshot is empty", v.Path)
	}
	return nil
}

type surveyor struct {
	*walk
	found    Survey
	began    time.Time
	statuses *statuses
	counted  map[inode]bool // files with several names
	visited  int            // paths that are to be stored, the top included
}

// statuses is the digest of a walk.
type statuses struct {
	hash   hash.Hash
	record []byte
}

func newStatuses() *statuses { return &statuses{hash: sha256.New()} }

// note needs no whole path, since in a walk the depths and names give it.
func (d *statuses) note(n *node, fenced bool) {
	s := n.status
	if fenced {
		// This is all that is stored of it. The rest of the status of /proc, say, moves all the time.
		s = status{mode: n.mode, modified: n.modified, user: n.user, group: n.group}
	}
	d.record = s.appendTo(appendText(binary.AppendUvarint(d.record[:0], uint64(n.depth)), n.name))
	d.hash.Write(d.record)
}

// digest ends the walk's record.
func (d *statuses) digest(w *walk) tree.Hash {
	d.hash.Write(codec.Encode(newOmissions(w.Exclude, w.omitted)))
	return tree.Hash(d.hash.Sum(nil))
}

func (v *surveyor) visit(n *node) error {
	fenced := n.mode.IsDir() && v.isFenced(n)
	v.statuses.note(n, fenced)
	v.visited++
	if fenced {
		v.fence(n)
		return nil
	}
	if n.mode.IsRegular() {
		if v.found.Size += n.size; !n.linked() || !v.counted[n.inode] {
			v.found.Bytes += n.allocated
		}
		if n.linked() {
			v.counted[n.inode] = true
		}
		v.found.Settled = v.found.Settled && (n.plainlyReadable() || mayRead(v.systemPath(n.at)))
	}
	if v.found.Settled = v.found.Settled && v.showsChanges(n, v.began); !n.mode.IsDir() {
		return nil
	}
	l, err := v.list(n)
	if err != nil {
		return err
	}
	defer l.close()
	return v.children(n, l, v.visit, func(_ string, why error) {
		v.found.Settled = v.found.Settled && !errors.As(why, new(unreadable))
	})
}
