package snapshot

import (
	"bytes"
	"crypto/sha256"
	"io/fs"
	"math"
	"slices"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/proofs/tree"
)

// Limits on a tree and its entries.
const (
	MaxDepth          = 1000      // of an entry below the root
	MaxName           = 4096      // bytes in a name
	MaxTarget         = 4096      // bytes in a link's target
	MaxAttributes     = 1024      // of one entry
	MaxAttributeBytes = 256 << 10 // in the names and values of one entry's attributes
	MaxHardLink       = 16        // bytes in Entry.HardLink
	MaxInline         = 64        // bytes in a file that its entry holds

	maxOwnPieces = 8       // that an entry holds itself
	maxEntries   = 1 << 48 // below a folder, so that no page's counts overflow
	maxFileSize  = math.MaxInt64
)

// A Kind is a file, a folder or a link.
type Kind uint8

// The kinds.
const (
	File Kind = iota
	Folder
	Link

	// An entry of this kind stands for a run of a large folder's entries. It has
	// the first one's name, their counts, and the level of their page as its Mode.
	page
)

// An Entry is one file, folder or link.
type Entry struct {
	_          struct{} `cbor:",toarray"`
	Name       []byte
	Kind       Kind
	Mode       uint32 // the low twelve bits of a Unix mode
	Seconds    uint64 // of modification: Unix time in two's complement
	Nanos      uint32
	Size       uint64 // for a folder, of all files below it
	Target     []byte
	Owner      []uint32    // empty, or numeric user and group
	Attributes []Attribute // sorted by name
	HardLink   []byte      // empty, or the same for all names of one inode
	Inline     []byte      // the whole contents of a small file
	Pieces     []Piece     // a file's contents, or a folder's page
	Files      uint64      // regular files below a folder
	Links      uint64      // symbolic links below a folder
	Entries    uint64      // all entries below a folder
}

// An Attribute is an extended attribute.
type Attribute struct {
	_     struct{} `cbor:",toarray"`
	Name  []byte
	Value []byte
}

// A Piece is a run of a file's bytes, or a folder's page.
type Piece struct {
	_      struct{} `cbor:",toarray"`
	ID     ID       // zero for a hole, and zerosID for zeros that were written
	Size   uint64
	Nested bool // the blob lists pieces, whose sizes add up to Size
}

// zerosID marks zeros that took up room in the source. They need no blob, but a restore writes them.
var zerosID = ID{31: 1}

// IsHole reports whether the piece was a hole in the source.
func (p Piece) IsHole() bool { return p.ID == ID{} }

// IsZeros reports whether the piece is a run of zeros that no blob holds, be it a hole or not.
func (p Piece) IsZeros() bool { return p.IsHole() || p.ID == zerosID }

// noTime, as Nanos, marks an entry with no time. Stamping a stream with the
// time of the put would make the same stream differ on every put.
const noTime = 1e9

var specialModes = [...]struct {
	bit  uint32
	flag fs.FileMode
}{{0o4000, fs.ModeSetuid}, {0o2000, fs.ModeSetgid}, {0o1000, fs.ModeSticky}}

// NewEntry returns an entry with the mode and time of info.
func NewEntry(info fs.FileInfo, name string, kind Kind) Entry {
	e := Entry{Name: []byte(name), Kind: kind}
	e.SetMode(info.Mode())
	e.SetModified(info.ModTime())
	return e
}

// SetModified gives the entry a time of modification.
func (e *Entry) SetModified(modified time.Time) {
	e.Seconds, e.Nanos = uint64(modified.Unix()), uint32(modified.Nanosecond())
}

// SetMode gives the entry a mode's permissions and special bits.
func (e *Entry) SetMode(mode fs.FileMode) {
	e.Mode = uint32(mode.Perm())
	for _, special := range specialModes {
		if mode&special.flag != 0 {
			e.Mode |= special.bit
		}
	}
}

// StreamEntry returns the entry for a file that came from a stream.
func StreamEntry(name string) Entry {
	return Entry{Name: []byte(name), Mode: 0o600, Nanos: noTime}
}

// FolderEntry returns an empty folder of mode 0755, with no time.
func FolderEntry(name string) Entry {
	return Entry{Name: []byte(name), Kind: Folder, Mode: 0o755, Nanos: noTime}
}

// Timed reports whether the entry has a time of modification, which may be the zero time.
func (e *Entry) Timed() bool { return e.Nanos != noTime }

// Modified returns the time of modification, or the zero time if there is none.
func (e *Entry) Modified() time.Time {
	if !e.Timed() {
		return time.Time{}
	}
	return time.Unix(int64(e.Seconds), int64(e.Nanos))
}

// FileMode returns the entry's kind and mode.
func (e *Entry) FileMode() fs.FileMode {
	mode := fs.FileMode(e.Mode).Perm()
	switch e.Kind {
	case Folder:
		mode |= fs.ModeDir
	case Link:
		mode |= fs.ModeSymlink
	}
	for _, special := range specialModes {
		if e.Mode&special.bit != 0 {
			mode |= special.flag
		}
	}
	return mode
}

// Sum returns the SHA-256 of the entry's encoding, which covers all below it.
func (e *Entry) Sum() tree.Hash { return sha256.Sum256(codec.Encode(e)) }

// SameContents reports whether two entries are of one kind and hold the same
// pieces, target or children. Equal bytes that were cut otherwise, under
// another key or around other holes, count as different.
func (e *Entry) SameContents(other *Entry) bool {
	return e.Kind == other.Kind && e.Size == other.Size && bytes.Equal(e.Target, other.Target) &&
		bytes.Equal(e.Inline, other.Inline) && slices.Equal(e.Pieces, other.Pieces)
}

// SameMetadata reports whether two entries agree in all but name, kind and contents.
func (e *Entry) SameMetadata(other *Entry) bool {
	return e.Mode == other.Mode && e.Seconds == other.Seconds && e.Nanos == other.Nanos &&
		slices.Equal(e.Owner, other.Owner) && bytes.Equal(e.HardLink, other.HardLink) &&
		slices.EqualFunc(e.Attributes, other.Attributes, func(a, b Attribute) bool {
			return bytes.Equal(a.Name, b.Name) && bytes.Equal(a.Value, b.Value)
		})
}

func (e *Entry) attributeBytes() (size int) {
	for _, attribute := range e.Attributes {
		size += len(attribute.Name) + len(attribute.Value)
	}
	return size
}

// A tally is what a folder or a page declares of the entries below it.
type tally struct{ size, files, links, entries uint64 }

func (e *Entry) tally() tally { return tally{e.Size, e.Files, e.Links, e.Entries} }

func (e *Entry) setTally(t tally) {
	e.Size, e.Files, e.Links, e.Entries = t.size, t.files, t.links, t.entries
}

// add counts a checked entry and all below it. Sizes saturate, since a few
// sparse files can exceed any integer.
func (t *tally) add(e *Entry) {
	t.size += min(e.Size, math.MaxUint64-t.size)
	t.files += e.Files
	t.links += e.Links
	t.entries += e.Entries
	switch e.Kind {
	case File:
		t.files++
	case Link:
		t.links++
	case page:
		return
	}
	t.entries++
}
