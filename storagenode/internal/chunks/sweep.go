package chunks

import (
	"encoding/hex"
	"errors"
	"io/fs"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"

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
		extent, number, _ := strings.Cut(entry.Name(), "-")
		raw, _ := hex.DecodeString(extent)
		n, _ := strconv.ParseUint(number, 10, 24)
		g := segment{number: uint32(n)}
		if copy(g.extent[:], raw); g.name() == entry.Name() {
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
func (s Store) Usage(shelf tree.Hash) (used uint64, err error) {
	segments, err := s.segments(shelf)
	for _, g := range segments {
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
		start := g.number * cells
		whole := ledger.Range{Extent: g.extent, Start: start, End: uint32(min(uint64(start)+cells, math.MaxUint32))}
		if !keep.Overlaps(whole) {
			errs = append(errs, s.Disk.Do("remove", func() error { return os.Remove(s.path(shelf, g)) }))
		} else if dead := (ledger.Labels{whole}).Minus(keep); len(dead) > 0 {
			errs = append(errs, s.free(s.path(shelf, g), dead))
		}
	}
	if len(keep) == 0 {
		_ = os.Remove(s.shelfDir(shelf)) // it stays if someone else's files are in it
	}
	return errors.Join(errs...)
}

// free clears headers before their cells, so that none outlives its chunk.
func (s Store) free(path string, dead ledger.Labels) error {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	table, cleared := readTable(file), false
	for label := range dead.All() {
		if at := headerAt(label.Offset); header(table[at:]) != (header{}) {
			if err := s.Disk.WriteAt(file, make([]byte, headerSize), at); err != nil {
				return err
			}
			cleared = true
		}
	}
	if cleared {
		if err := s.Disk.Sync(file); err != nil {
			return err
		}
	}
	for _, r := range dead {
		punchHole(file, cellAt(r.Start), int64(r.End-r.Start)*por.ChunkSize)
	}
	return nil
}
