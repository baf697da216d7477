// Package chunks is a storage node's chunk store.
//
// A label alone says where its chunk lies, so there is no index to load, to
// lose or to write on a full disk. A shelf is a folder of sparse files. In them,
// each group of 256 labels of an extent has a table of 256 headers, then 256
// cells of 128 KiB. A chunk of up to 64 bytes lies in its header instead.
//
// A header enters the table only after its chunk is durable and its tag has
// been checked. A valid header there means a provable chunk, unless the disk
// has damaged it since, which the checksums show.
package chunks

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"slices"

	"github.com/storna/storna/internal/plumbing/durable"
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

func (h *header) tag() por.Tag { return por.Tag(h[8:]) }

func (h *header) covers(data []byte) bool {
	return crc32.Checksum(data, castagnoli) == binary.BigEndian.Uint32(h[56:])
}

func (h *header) valid(shelf tree.Hash, label por.Label) bool {
	if binary.BigEndian.Uint32(h[0:]) != format || h.length() > por.ChunkSize {
		return false
	}
	return binary.BigEndian.Uint32(h[checksumAt:]) == h.checksum(shelf, label)
}

// Read returns a chunk, in buffer, after checking it. buffer holds por.ChunkSize bytes.
func (s Store) Read(shelf tree.Hash, label por.Label, buffer []byte) ([]byte, por.Tag, error) {
	f, err := s.open(shelf, label, os.O_RDONLY)
	if err != nil {
		return nil, por.Tag{}, err
	}
	defer f.Close()
	return f.readCell(shelf, label, buffer)
}

func (f file) readHeader(shelf tree.Hash, label por.Label) (h header, valid bool) {
	_, err := f.ReadAt(h[:], f.layout.headerAt(label.Offset))
	return h, err == nil && h.valid(shelf, label)
}

func (f file) readCell(shelf tree.Hash, label por.Label, buffer []byte) ([]byte, por.Tag, error) {
	h, valid := f.readHeader(shelf, label)
	if !valid {
		return nil, por.Tag{}, ErrLost
	}
	data := buffer[:h.length()]
	if len(data) <= inlineSize {
		copy(data, h[inlineAt:])
		return data, h.tag(), nil
	}
	_, err := f.ReadAt(data, f.layout.cellAt(label.Offset))
	if err != nil || !h.covers(data) {
		return nil, por.Tag{}, ErrLost
	}
	return data, h.tag(), nil
}

// readTable returns the headers of an offset's group. Those that cannot be read are zero.
func (f file) readTable(offset uint32) (table [tableSize]byte) {
	if _, err := f.ReadAt(table[:], f.layout.tableAt(offset)); err != nil && !errors.Is(err, io.EOF) {
		clear(table[:])
	}
	return table
}

// Missing returns those of labels that have no valid header or, with scrub,
// whose chunk is damaged. The others are durable when it returns.
func (s Store) Missing(shelf tree.Hash, labels ledger.Labels, scrub bool) (missing ledger.Labels, err error) {
	for _, r := range labels {
		for part := range groupsOf(r) {
			lost, err := s.missingIn(shelf, part, scrub)
			if err != nil {
				return nil, err
			}
			missing = append(missing, lost...)
		}
	}
	return missing.Union(nil), nil
}

func (s Store) missingIn(shelf tree.Hash, part ledger.Range, scrub bool) (ledger.Labels, error) {
	f, err := s.open(shelf, por.Label{Extent: part.Extent, Offset: part.Start}, os.O_RDWR)
	if errors.Is(err, ErrLost) {
		return ledger.Labels{part}, nil
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	// A process killed before its last flush leaves headers that are only in memory.
	return f.lostIn(shelf, part, scrub), s.Disk.Sync(f.File)
}

// Scrub returns those of labels whose chunk the disk itself does not give back whole.
// It writes nothing, and leaves no chunk cached.
func (s Store) Scrub(shelf tree.Hash, labels ledger.Labels) (lost ledger.Labels) {
	for _, r := range labels {
		for part := range groupsOf(r) {
			lost = append(lost, s.scrubIn(shelf, part)...)
		}
	}
	return lost.Union(nil)
}

func (s Store) scrubIn(shelf tree.Hash, part ledger.Range) ledger.Labels {
	f, err := s.open(shelf, por.Label{Extent: part.Extent, Offset: part.Start}, os.O_RDONLY)
	if err != nil {
		return ledger.Labels{part}
	}
	defer f.Close()
	from := f.layout.cellAt(part.Start)
	length := f.layout.cellAt(part.End-1) + por.ChunkSize - from
	uncache(f.File, f.layout.tableAt(part.Start), tableSize)
	uncache(f.File, from, length)
	defer uncache(f.File, from, length)
	return f.lostIn(shelf, part, true)
}

// lostIn checks part of one group.
func (f file) lostIn(shelf tree.Hash, part ledger.Range, scrub bool) ledger.Labels {
	var lost []por.Label
	var buffer []byte
	if scrub {
		buffer = make([]byte, por.ChunkSize)
	}
	table := f.readTable(part.Start)
	for label := range (ledger.Labels{part}).All() {
		intact := (*header)(table[inTable(label.Offset):]).valid(shelf, label)
		if intact && scrub {
			_, _, err := f.readCell(shelf, label, buffer)
			intact = err == nil
		}
		if !intact {
			lost = append(lost, label)
		}
	}
	return ledger.LabelsOf(lost...)
}
