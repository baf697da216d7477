// Package manifest reads a volume of format 1: its files, and the stripes that hold them.
//
// All file contents form one stream, in the order of the entries. The manifest
// is a second stream, stored the same way: the entries, then the first
// stream's stripes. If it needs several stripes, their list is a third stream,
// and so on until one stripe is left. The Root in each revision names that one.
package manifest

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/stripe"
)

// Limits on a manifest.
const (
	MaxBytes  = 512 << 20 // about five million files, or 2 TB at 4+2
	MaxDepth  = 1000      // of folders
	MaxLevels = 4         // of streams above the contents
	maxName   = 4096      // bytes in a name or a link's target
)

// A Kind is a file, a folder or a link.
type Kind uint8

// The kinds.
const (
	File Kind = iota
	Folder
	Link
)

// An Entry is one file, folder or link. Entries come depth first, and a
// folder's children in the byte order of their names.
type Entry struct {
	_       struct{} `cbor:",toarray"`
	Depth   uint32   // 0 for the volume itself
	Name    []byte
	Kind    Kind
	Mode    uint32 // the low twelve bits of a Unix mode
	Seconds uint64 // of modification: Unix time in two's complement
	Nanos   uint32
	Size    uint64
	Target  []byte
}

// noTime, as Nanos, marks a file that came from a stream.
const noTime = 1e9

// A Manifest is a volume's entries, and the stripes of their contents.
type Manifest struct {
	Entries []Entry
	Stripes []stripe.Stripe
}

// Decode reads a manifest's stream and checks that it describes a tree.
func Decode(data []byte, entries uint64, code *stripe.Code) (m *Manifest, err error) {
	m = &Manifest{}
	for range entries {
		var entry Entry
		if entry, data, err = codec.DecodeFirst[Entry](data); err != nil {
			return nil, err
		}
		m.Entries = append(m.Entries, entry)
	}
	if m.Stripes, err = DecodeStripes(data, code); err != nil {
		return nil, err
	}
	if err := CheckTree(m.Entries); err != nil {
		return nil, err
	}
	if Size(m.Entries) != Length(m.Stripes) {
		return nil, errors.New("the files and the stripes differ in size")
	}
	return m, nil
}

// DecodeStripes reads a stream that lists the stripes of the one below it.
func DecodeStripes(data []byte, code *stripe.Code) (stripes []stripe.Stripe, err error) {
	for len(data) > 0 {
		var listed Stripe
		var s stripe.Stripe
		if listed, data, err = codec.DecodeFirst[Stripe](data); err == nil {
			s, err = listed.Checked(code)
		}
		if err != nil {
			return nil, err
		}
		stripes = append(stripes, s)
	}
	return stripes, nil
}

// Size returns the bytes in these entries' files.
func Size(entries []Entry) (size uint64) {
	for i := range entries {
		size += min(entries[i].Size, math.MaxUint64-size)
	}
	return size
}

// Length returns the bytes in these stripes.
func Length(stripes []stripe.Stripe) (length uint64) {
	for i := range stripes {
		length += uint64(stripes[i].Length)
	}
	return length
}

// CheckTree reports whether entries are one tree whose names cannot lead out of it.
func CheckTree(entries []Entry) error {
	if len(entries) == 0 {
		return errors.New("the manifest is empty")
	}
	var open []*Entry // the previous entry and the folders around it
	for i := range entries {
		e, depth := &entries[i], int(min(entries[i].Depth, MaxDepth+1))
		switch {
		case e.Kind > Link || e.Mode > 0o7777 || e.Nanos > noTime || len(e.Target) > maxName,
			e.Kind != File && e.Size > 0, (e.Kind == Link) != (len(e.Target) > 0):
			return fmt.Errorf("entry %q is malformed", e.Name)
		case (depth == 0) != (i == 0) || depth > min(len(open), MaxDepth) || depth > 0 && open[depth-1].Kind != Folder:
			return fmt.Errorf("entry %q is not inside a folder", e.Name)
		case depth > 0 && !plainName(string(e.Name)):
			return fmt.Errorf("%q is not a plain file name", e.Name)
		case depth < len(open) && bytes.Compare(open[depth].Name, e.Name) >= 0:
			return fmt.Errorf("entry %q is repeated or out of order", e.Name)
		}
		open = append(open[:depth], e)
	}
	return nil
}

func plainName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= maxName && !strings.ContainsAny(name, "/\x00")
}
