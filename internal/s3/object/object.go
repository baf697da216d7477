// Package object is what S3 knows of a file beyond its bytes, and how that is kept in a volume.
package object

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/codec"
)

// Info describes an object.
type Info struct {
	_        struct{} `cbor:",toarray"`
	Size     uint64
	Seconds  uint64 // of modification: Unix time in two's complement
	ETag     string // without quotes
	Checksum Checksum
	Headers  Pairs // those of HTTP that a read returns
	Metadata Pairs
	Tags     Pairs
	// Upload is the multipart upload that made it, and Parts the sizes of its parts.
	Upload string
	Parts  []PartRun
}

// A Checksum is in S3's terms. Its zero value is none.
type Checksum struct {
	_         struct{} `cbor:",toarray"`
	Algorithm string
	Composite bool // it is of the parts' checksums, and not of the bytes
	Value     string
}

// A PartRun is so many parts of one size.
type PartRun struct {
	_           struct{} `cbor:",toarray"`
	Count, Size uint64
}

// Modified returns when the object was written.
func (i *Info) Modified() time.Time { return time.Unix(int64(i.Seconds), 0).UTC() }

// AddPart lengthens the object by a part.
func (i *Info) AddPart(size uint64) {
	if last := len(i.Parts) - 1; last < 0 || i.Parts[last].Size != size {
		i.Parts = append(i.Parts, PartRun{Size: size})
	}
	i.Parts[len(i.Parts)-1].Count++
	i.Size += size
}

// Part returns where a part lies, by its number from 1, and how many there are. An object that was put whole has one.
func (i *Info) Part(number uint64) (offset, size, count uint64) {
	if len(i.Parts) == 0 {
		return 0, i.Size, 1
	}
	var start uint64 // of the run
	for _, run := range i.Parts {
		if number > count && number <= count+run.Count {
			offset = start + (number-count-1)*run.Size
			size = run.Size
		}
		start += run.Count * run.Size
		count += run.Count
	}
	return offset, size, count
}

const version = 1

// Encode returns a version and the fields.
func (i *Info) Encode() []byte { return append([]byte{version}, codec.Encode(i)...) }

// Decode reads what Encode returned.
func Decode(data []byte) (Info, error) {
	if len(data) == 0 {
		return Info{}, codec.ErrMalformed
	}
	if err := codec.CheckVersion("an object's description", uint64(data[0]), version); err != nil {
		return Info{}, err
	}
	return codec.Decode[Info](data[1:])
}

const attribute = "user.stornad.s3"

// Store writes an object as a file.
func Store(e *client.Editor, path string, encoded []byte, contents io.Reader) error {
	info, err := Decode(encoded)
	if err != nil {
		return err
	}
	file := client.File{Path: path, Mode: 0o644, Modified: info.Modified()}
	return e.Write(file, contents, client.Attribute{Name: attribute, Value: string(encoded)})
}

// Of describes a file. One that a put stored has no MD5, so its ETag has the form that tells clients so.
func Of(file *client.Entry) (Info, error) {
	for _, a := range file.Attributes() {
		if a.Name != attribute {
			continue
		}
		info, err := Decode([]byte(a.Value))
		if errors.Is(err, codec.ErrNewer) {
			return info, err
		}
		// A restore brings the attribute along, and it stays on the file through an edit.
		if err == nil && info.Size == file.Size() && info.Modified().Equal(file.Modified()) {
			return info, nil
		}
	}
	fingerprint := file.Fingerprint()
	info := Info{Size: file.Size(), ETag: fmt.Sprintf("%x-1", fingerprint[:16])}
	if !file.Modified().IsZero() {
		info.Seconds = uint64(file.Modified().Unix())
	}
	return info, nil
}
