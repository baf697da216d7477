package snapshot

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/storna/storna/ledger"
)

func malformed(format string, args ...any) error {
	return ledger.RuleEncoding.Errorf("the snapshot is malformed: "+format, args...)
}

// plainName reports whether a name cannot lead out of its folder.
func plainName(name []byte) bool {
	return len(name) > 0 && len(name) <= MaxName && string(name) != "." && string(name) != ".." &&
		bytes.IndexByte(name, '/') < 0 && bytes.IndexByte(name, 0) < 0
}

// checkRoot checks an entry that a caller hands to a reader. Its name need not be plain.
func checkRoot(e *Entry) error {
	if err := e.Check(); err != nil {
		return malformed("%w", err)
	}
	return nil
}

// Check reports whether a file, folder or link is consistent and within the
// limits. It reads nothing, and allows a name that only a root may have.
func (e *Entry) Check() error {
	if e.Kind == page {
		return fmt.Errorf("entry %.80q is of an unknown kind", e.Name)
	}
	return e.check()
}

// check is Check for what may also be a page's entry.
func (e *Entry) check() error {
	err := e.checkMetadata()
	if err == nil {
		err = e.checkContents()
	}
	if err != nil {
		return fmt.Errorf("entry %.80q %w", e.Name, err)
	}
	return nil
}

func (e *Entry) checkMetadata() error {
	switch {
	case e.Kind > page:
		return errors.New("is of an unknown kind")
	case len(e.Name) > MaxName:
		return errors.New("has too long a name")
	case e.Mode > 0o7777 || e.Nanos > noTime:
		return errors.New("has an impossible mode or time")
	case len(e.Owner) != 0 && len(e.Owner) != 2:
		return errors.New("has an owner that is not a user and a group")
	case len(e.HardLink) > MaxHardLink || len(e.HardLink) > 0 && e.Kind == Folder:
		return errors.New("has an impossible hard link")
	case len(e.Attributes) > MaxAttributes || e.attributeBytes() > MaxAttributeBytes:
		return errors.New("has too many attributes, or too large ones")
	case e.Kind == page && !e.SameMetadata(&Entry{Mode: e.Mode}):
		return errors.New("is a page with metadata")
	}
	var previous []byte
	for _, attribute := range e.Attributes {
		if bytes.Compare(previous, attribute.Name) >= 0 {
			return errors.New("has attributes that are unnamed, repeated or out of order")
		}
		previous = attribute.Name
	}
	return nil
}

func (e *Entry) checkContents() error {
	switch {
	case (e.Kind == Link) != (len(e.Target) > 0) || len(e.Target) > MaxTarget:
		return errors.New("has an impossible target")
	case e.Kind != File && len(e.Inline) > 0, e.Kind == Link && (e.Size > 0 || len(e.Pieces) > 0):
		return errors.New("has contents but is no file")
	case e.Kind == Folder || e.Kind == page:
		return e.checkFolder()
	case e.Files > 0 || e.Links > 0 || e.Entries > 0:
		return errors.New("has children but is no folder")
	case len(e.Inline) > 0:
		if len(e.Inline) > MaxInline || uint64(len(e.Inline)) != e.Size || len(e.Pieces) > 0 {
			return errors.New("has impossible inline contents")
		}
		return nil
	case e.Size > maxFileSize || len(e.Pieces) > maxOwnPieces:
		return errors.New("is too large, or has too many pieces")
	}
	return checkPieces(e.Pieces, e.Size)
}

func (e *Entry) checkFolder() error {
	if e.Kind == Folder && len(e.Pieces) == 0 && e.tally() == (tally{}) {
		return nil
	}
	if e.Entries == 0 || e.Entries > maxEntries || e.Files > e.Entries || e.Links > e.Entries-e.Files {
		return errors.New("has impossible counts")
	}
	if len(e.Pieces) != 1 || e.Pieces[0].Nested || e.Pieces[0].IsZeros() || e.Pieces[0].Size > MaxBlob {
		return errors.New("does not have one page")
	}
	return nil
}

func checkPieces(pieces []Piece, size uint64) error {
	for _, p := range pieces {
		switch {
		case p.Size == 0, p.IsZeros() && p.Nested, !p.IsZeros() && !p.Nested && p.Size > MaxBlob:
			return errors.New("has an impossible piece")
		case p.Size > size:
			return errors.New("is smaller than its pieces")
		}
		size -= p.Size
	}
	if size > 0 {
		return errors.New("is larger than its pieces")
	}
	return nil
}

// checkLength holds a fetched blob to the piece that named it.
func (p Piece) checkLength(data []byte, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	if uint64(len(data)) != p.Size {
		return nil, malformed("blob %v has %d bytes, not %d", p.ID, len(data), p.Size)
	}
	return data, nil
}
