package chunks

import (
	"errors"
	"io/fs"
	"os"
	"slices"

	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// Shelves lists the shelves.
func (s Store) Shelves() (shelves []tree.Hash, err error) {
	entries, err := os.ReadDir(s.Dir)
	for _, entry := range entries {
		var shelf tree.Hash
		if entry.IsDir() && shelf.UnmarshalText([]byte(entry.Name())) == nil {
			shelves = append(shelves, shelf)
		}
	}
	return shelves, err
}

// segments lists a shelf's files, leaving alone any that it did not name.
func (s Store) segments(shelf tree.Hash) (segments []segment, err error) {
	entries, err := os.ReadDir(s.shelfDir(shelf))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if g, ok := parseSegment(entry.Name()); ok {
			segments = append(segments, g)
		}
	}
	return segments, err
}

// Extents lists the extents that have a file on a shelf.
func (s Store) Extents(shelf tree.Hash) (extents []por.Extent, err error) {
	segments, err := s.segments(shelf)
	for _, g := range segments {
		extents = append(extents, g.extent)
	}
	return slices.Compact(extents), err
}

// Usage returns the bytes of disk that a shelf takes.
func (s Store) Usage(shelf tree.Hash) (used uint64, err error) { return s.UsageOutside(shelf, nil) }

// UsageOutside is Usage for the files that have no label of keep.
func (s Store) UsageOutside(shelf tree.Hash, keep ledger.Labels) (used uint64, err error) {
	segments, err := s.segments(shelf)
	for _, g := range segments {
		if keep.Overlaps(g.labels()) {
			continue
		}
		if info, err := os.Stat(s.path(shelf, g)); err == nil {
			used += allocated(info)
		}
	}
	return used, err
}

// Sweep frees every chunk of a shelf but keep. It needs no free space.
func (s Store) Sweep(shelf tree.Hash, keep ledger.Labels) error {
	segments, err := s.segments(shelf)
	errs := []error{err}
	for _, g := range segments {
		whole := g.labels()
		if !keep.Overlaps(whole) {
			errs = append(errs, s.Disk.Do("remove", func() error { return os.Remove(s.path(shelf, g)) }))
		} else if dead := (ledger.Labels{whole}).Minus(keep); len(dead) > 0 {
			errs = append(errs, s.free(shelf, g, dead))
		}
	}
	if len(keep) == 0 {
		_ = os.Remove(s.shelfDir(shelf)) // it stays if someone else's files are in it
	}
	return errors.Join(errs...)
}

// free clears headers before their cells, so that none outlives its chunk.
func (s Store) free(shelf tree.Hash, g segment, dead ledger.Labels) error {
	opened, err := os.OpenFile(s.path(shelf, g), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer opened.Close()
	if err := s.clearHeaders(file{opened, g}, dead); err != nil {
		return err
	}
	for _, r := range dead {
		for part := range groupsOf(r) {
			from := g.layout.cellAt(part.Start)
			if part.End-part.Start == cells {
				from = g.layout.tableAt(part.Start)
			}
			punchHole(opened, from, g.layout.cellAt(part.End-1)+por.ChunkSize-from)
		}
	}
	return nil
}

func (s Store) clearHeaders(f file, dead ledger.Labels) error {
	var table [tableSize]byte
	tableAt, cleared := int64(-1), false
	for label := range dead.All() {
		if at := f.layout.tableAt(label.Offset); at != tableAt {
			table, tableAt = f.readTable(label.Offset), at
		}
		if header(table[inTable(label.Offset):]) != (header{}) {
			if err := s.Disk.WriteAt(f.File, make([]byte, headerSize), f.layout.headerAt(label.Offset)); err != nil {
				return err
			}
			cleared = true
		}
	}
	if !cleared {
		return nil
	}
	return s.Disk.Sync(f.File)
}
