package chunks

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

// A layout says where in its files a shelf keeps each group of 256 labels.
type layout int

const (
	// plain gives each group a file: its table, then its cells.
	plain layout = 1
	// paired puts a block between each two cells, with a copy of both their
	// headers, so that one read brings a chunk and its tag. A file has 32
	// groups, which keeps a full disk's inodes few enough to stay in memory.
	paired layout = 2

	pairedGroups    = 32
	pairSize        = 2*por.ChunkSize + blockSize
	pairedGroupSize = tableSize + cells/2*pairSize
	// spanSize is a cell of a pair together with the block of copies.
	spanSize = por.ChunkSize + blockSize
)

// layouts is the order in which to look for a group. It stays in the file that it began in.
var layouts = []layout{plain, paired}

func (l layout) perFile() uint32 {
	if l == plain {
		return cells
	}
	return cells * pairedGroups
}

func (l layout) tableAt(offset uint32) int64 {
	return int64(offset%l.perFile()/cells) * pairedGroupSize
}

func (l layout) headerAt(offset uint32) int64 { return l.tableAt(offset) + inTable(offset) }

func inTable(offset uint32) int64 { return int64(offset%cells) * headerSize }

func (l layout) cellAt(offset uint32) int64 {
	cell := int64(offset % cells)
	at := l.tableAt(offset) + tableSize + cell*por.ChunkSize
	if l == paired {
		at += (cell + 1) / 2 * blockSize
	}
	return at
}

// copyAt and spanAt apply to the paired layout.
func copyAt(offset uint32) int64 {
	return paired.cellAt(offset&^1) + por.ChunkSize + int64(offset%2)*headerSize
}

func spanAt(offset uint32) int64 { return paired.cellAt(offset) - int64(offset%2)*blockSize }

// A segment is one file of a shelf.
type segment struct {
	layout layout
	extent por.Extent
	number uint32
}

func (l layout) segmentOf(label por.Label) segment {
	return segment{l, label.Extent, label.Offset / l.perFile()}
}

func (g segment) name() string {
	if g.layout == plain {
		return fmt.Sprintf("%x-%d", g.extent, g.number)
	}
	return fmt.Sprintf("%x-%d.%d", g.extent, g.number, g.layout)
}

func parseSegment(name string) (segment, bool) {
	extent, number, _ := strings.Cut(name, "-")
	number, _, later := strings.Cut(number, ".")
	raw, _ := hex.DecodeString(extent)
	n, _ := strconv.ParseUint(number, 10, 32)
	g := segment{layout: plain, number: uint32(n)}
	copy(g.extent[:], raw)
	if later {
		g.layout = paired
	}
	return g, g.name() == name && g.number <= math.MaxUint32/g.layout.perFile()
}

func (g segment) labels() ledger.Range {
	start := g.number * g.layout.perFile()
	end := min(uint64(start)+uint64(g.layout.perFile()), math.MaxUint32)
	return ledger.Range{Extent: g.extent, Start: start, End: uint32(end)}
}

// groupsOf cuts a range where one table ends and the next begins.
func groupsOf(r ledger.Range) func(yield func(ledger.Range) bool) {
	return func(yield func(ledger.Range) bool) {
		for part := r; part.Start < r.End; part.Start = part.End {
			part.End = uint32(min(uint64(r.End), (uint64(part.Start)/cells+1)*cells))
			if !yield(part) {
				return
			}
		}
	}
}

func (s Store) shelfDir(shelf tree.Hash) string { return filepath.Join(s.Dir, shelf.String()) }

func (s Store) path(shelf tree.Hash, g segment) string {
	return filepath.Join(s.shelfDir(shelf), g.name())
}

// A file is an open segment.
type file struct {
	*os.File
	segment
}

// open returns the file that has a label's group, or ErrLost if there is none.
func (s Store) open(shelf tree.Hash, label por.Label, flag int) (file, error) {
	for _, l := range layouts {
		g := l.segmentOf(label)
		f, err := os.OpenFile(s.path(shelf, g), flag, 0)
		if !errors.Is(err, fs.ErrNotExist) {
			return file{f, g}, err
		}
	}
	return file{}, ErrLost
}

// The mark lies on the chunks' own disk, and names the newest layout that they may be in.
var markFile = codec.File[[]byte]{Kind: "chunks", Version: uint64(paired)}

func (s Store) markPath() string { return s.Dir + ".layout" }

func (s Store) readMark() error {
	data, _ := text.ReadFile(s.markPath(), 1024)
	_, err := markFile.Decode(data)
	return err
}

// CheckLayout refuses a store that a newer build has written to, whose chunks would look lost.
func (s Store) CheckLayout() error {
	if err := s.readMark(); errors.Is(err, codec.ErrNewer) {
		return fmt.Errorf("%s: %w", s.markPath(), err)
	}
	return nil
}

// MarkLayout is CheckLayout for a build that is going to write.
func (s Store) MarkLayout() error {
	if err := s.CheckLayout(); err != nil {
		return err
	}
	if err := s.readMark(); err == nil {
		return nil
	}
	_ = s.Disk.WriteFile(s.markPath(), markFile.Encode(nil), 0o600) // a node with a full disk must still prove
	return nil
}
