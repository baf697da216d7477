// Package chunks is a storage node's chunk store.
//
// A label alone says where its chunk lies, so there is no index to load, to
// lose or to write on a full disk. A shelf is a folder. In it, each run of 256
// labels of an extent is one sparse file: a table of 256 headers, then 256
// cells of 128 KiB. A chunk of up to 64 bytes lies in its header instead.
//
// A header is written only after its chunk is durable and its tag has been
// checked. A valid header therefore means a provable chunk, unless the disk
// has damaged it since, which the checksums show.
package chunks

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/storna/storna/internal/durable"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/proofs/por"
	"github.com/storna/storna/proofs/tree"
)

const (
	cells      = 256
	headerSize = 128
	inlineAt   = 60
	inlineSize = 64
	checksumAt = inlineAt + inlineSize
	tableSize  = cells * headerSize
	format     = 1
)

// ErrLost reports a chunk that is missing or damaged.
var ErrLost = errors.New("the chunk is missing or damaged")

// A Store is the folder of all shelves. Callers keep writers and sweeps of one shelf apart.
type Store struct {
	Dir  string
	Disk durable.Disk
}

// A segment is one file of a shelf.
type segment struct {
	extent por.Extent
	number uint32
}

func segmentOf(label por.Label) segment { return segment{label.Extent, label.Offset / cells} }

func (g segment) name() string { return fmt.Sprintf("%x-%d", g.extent, g.number) }

func (s Store) shelfDir(shelf tree.Hash) string { return filepath.Join(s.Dir, shelf.String()) }

func (s Store) path(shelf tree.Hash, g segment) string {
	return filepath.Join(s.shelfDir(shelf), g.name())
}

func headerAt(offset uint32) int64 { return int64(offset%cells) * headerSize }

func cellAt(offset uint32) int64 { return tableSize + int64(offset%cells)*por.ChunkSize }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A header is the format, the chunk's length, its tag, its checksum, the chunk
// itself if it fits, and a checksum of all that together with the shelf and label.
type header [headerSize]byte

func newHeader(shelf tree.Hash, label por.Label, tag por.Tag, data []byte) (h header) {
	binary.BigEndian.PutUint32(h[0:], format)
	binary.BigEndian.PutUint32(h[4:], uint32(len(data)))
	copy(h[8:], tag[:])
	binary.BigEndian.PutUint32(h[56:], crc32.Checksum(data, castagnoli))
	if len(data) <= inlineSize {
		copy(h[inlineAt:], data)
	}
	binary.BigEndian.PutUint32(h[checksumAt:], h.checksum(shelf, label))
	return h
}

func (h *header) checksum(shelf tree.Hash, label por.Label) uint32 {
	return crc32.Checksum(slices.Concat(shelf[:], label.Bytes(), h[:checksumAt]), castagnoli)
}

func (h *header) length() uint32 { return binary.BigEndian.Uint32(h[4:]) }

func (h *header) valid(shelf tree.Hash, label por.Label) bool {
	return binary.BigEndian.Uint32(h[0:]) == format && h.length() <= por.ChunkSize && binary.BigEndian.Uint32(h[checksumAt:]) == h.checksum(shelf, label)
}

// Read returns a chunk, in buffer, after checking it. buffer holds por.ChunkSize bytes.
func (s Store) Read(shelf tree.Hash, label por.Label, buffer []byte) ([]byte, por.Tag, error) {
	file, err := os.Open(s.path(shelf, segmentOf(label)))
	if errors.Is(err, fs.ErrNotExist) {
		err = ErrLost
	}
	if err != nil {
		return nil, por.Tag{}, err
	}
	defer file.Close()
	return readCell(file, shelf, label, buffer)
}

func readCell(file *os.File, shelf tree.Hash, label por.Label, buffer []byte) ([]byte, por.Tag, error) {
	var h header
	if _, err := file.ReadAt(h[:], headerAt(label.Offset)); err != nil || !h.valid(shelf, label) {
		return nil, por.Tag{}, ErrLost
	}
	data := buffer[:h.length()]
	if len(data) <= inlineSize {
		copy(data, h[inlineAt:])
	} else if _, err := file.ReadAt(data, cellAt(label.Offset)); err != nil || crc32.Checksum(data, castagnoli) != binary.BigEndian.Uint32(h[56:]) {
		return nil, por.Tag{}, ErrLost
	}
	return data, por.Tag(h[8:]), nil
}

// readTable returns a segment's headers. Those that cannot be read are zero.
func readTable(file *os.File) (table [tableSize]byte) {
	if _, err := file.ReadAt(table[:], 0); err != nil && !errors.Is(err, io.EOF) {
		clear(table[:])
	}
	return table
}

// Missing returns those of labels that have no valid header or, with scrub,
// whose chunk is damaged. The others are durable when it returns.
func (s Store) Missing(shelf tree.Hash, labels ledger.Labels, scrub bool) (missing ledger.Labels, err error) {
	for _, r := range labels {
		for r.Start < r.End {
			part := r
			part.End = uint32(min(uint64(r.End), (uint64(r.Start)/cells+1)*cells))
			lost, err := s.missingIn(shelf, part, scrub)
			if err != nil {
				return nil, err
			}
			missing, r.Start = append(missing, lost...), part.End
		}
	}
	return missing.Union(nil), nil
}

func (s Store) missingIn(shelf tree.Hash, part ledger.Range, scrub bool) (ledger.Labels, error) {
	file, err := os.OpenFile(s.path(shelf, segment{part.Extent, part.Start / cells}), os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return ledger.Labels{part}, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	var lost []por.Label
	var buffer []byte
	if scrub {
		buffer = make([]byte, por.ChunkSize)
	}
	table := readTable(file)
	for label := range (ledger.Labels{part}).All() {
		intact := (*header)(table[headerAt(label.Offset):]).valid(shelf, label)
		if intact && scrub {
			_, _, err := readCell(file, shelf, label, buffer)
			intact = err == nil
		}
		if !intact {
			lost = append(lost, label)
		}
	}
	// A process killed before its last flush leaves headers that are only in memory.
	return ledger.LabelsOf(lost...), s.Disk.Sync(file)
}
