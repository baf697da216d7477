package staging

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"sync"
)

// maxInline is the largest body that lies in the log, and so costs no flush of its own.
const maxInline = 64 << 10

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ErrLength reports a body that is not as long as was announced.
var ErrLength = errors.New("the body is not of the length that was announced")

// A piece is a run of a body's bytes: the start of a file, or with no File a part of the log.
type piece struct {
	_    struct{} `cbor:",toarray"`
	File string
	Size uint64
	Sum  uint32
}

func sizeOf(pieces []piece) (size uint64) {
	for _, p := range pieces {
		size += p.Size
	}
	return size
}

// A Body is an object's bytes, with their room reserved. It must be given to Put or be discarded.
type Body struct {
	area   *Area
	pieces []piece
	inline []byte
}

func (b *Body) cost() uint64 { return b.area.room.cost(1, sizeOf(b.pieces)) }

// Discard frees a body, unless Put has taken it.
func (b *Body) Discard() {
	if b.area == nil {
		return
	}
	for _, p := range b.pieces {
		if p.File != "" {
			b.area.removeFile(p.File)
		}
	}
	b.area.room.release(b.cost())
	b.area = nil
}

// Receive waits for room, and reads a body to its end.
func (a *Area) Receive(ctx context.Context, from io.Reader, size uint64) (whole *Body, err error) {
	b := &Body{area: a, pieces: []piece{{Size: size}}}
	if err := a.room.reserve(ctx, b.cost(), false); err != nil {
		return nil, err
	}
	// A request's reader may panic, and the server goes on.
	defer func() {
		if whole == nil {
			b.Discard()
		}
	}()
	if p := &b.pieces[0]; size <= maxInline {
		inline := bytes.NewBuffer(make([]byte, 0, size))
		p.Sum, err = copyExactly(inline, from, size)
		b.inline = inline.Bytes()
	} else {
		p.File = rand.Text()
		err = a.config.Disk.Stream(a.path(filesDir, p.File), 0o600, func(file io.Writer) (err error) {
			p.Sum, err = copyExactly(file, from, size)
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	return b, nil
}

var buffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

// copyExactly reads on to the end, which is where a request's signature and checksums are checked.
func copyExactly(to io.Writer, from io.Reader, size uint64) (sum uint32, err error) {
	buffer := buffers.Get().(*[256 << 10]byte)
	defer buffers.Put(buffer)
	hash := crc32.New(castagnoli)
	copied, err := io.CopyBuffer(io.MultiWriter(to, hash), io.LimitReader(from, int64(size)+1), buffer[:])
	if err == nil && uint64(copied) != size || errors.Is(err, io.ErrUnexpectedEOF) {
		err = ErrLength
	}
	return hash.Sum32(), err
}

func errRotten(path string) error { return fmt.Errorf("its staged bytes in %s are damaged", path) }

func readInline(path string, p piece, offset int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data := make([]byte, p.Size)
	if _, err := file.ReadAt(data, offset); errors.Is(err, io.EOF) || err == nil && crc32.Checksum(data, castagnoli) != p.Sum {
		return nil, errRotten(path)
	} else if err != nil {
		return nil, err
	}
	return data, nil
}

// A filesReader reads a part of a body that lies in files. It checks each piece that it reads whole, and
// holds back the last bytes of one that is damaged.
type filesReader struct {
	area         *Area
	pieces       []piece
	offset, left uint64 // within the first piece, and in all
	done         func()

	file  *os.File // of the first piece, once it is open
	whole bool
	sum   uint32
}

func (r *filesReader) Read(into []byte) (int, error) {
	if r.left == 0 {
		return 0, io.EOF
	}
	for r.offset >= r.pieces[0].Size {
		r.closeFile()
		r.offset, r.pieces = r.offset-r.pieces[0].Size, r.pieces[1:]
	}
	p := r.pieces[0]
	if r.file == nil {
		file, err := os.Open(r.area.path(filesDir, p.File))
		if err != nil {
			return 0, err
		}
		r.file, r.whole, r.sum = file, r.offset == 0, 0
	}
	into = into[:min(uint64(len(into)), r.left, p.Size-r.offset)]
	_, err := r.file.ReadAt(into, int64(r.offset))
	sum, end := crc32.Update(r.sum, castagnoli, into), r.offset+uint64(len(into))
	if errors.Is(err, io.EOF) || err == nil && r.whole && end == p.Size && sum != p.Sum {
		return 0, errRotten(r.file.Name())
	} else if err != nil {
		return 0, err
	}
	r.sum, r.offset, r.left = sum, end, r.left-uint64(len(into))
	return len(into), nil
}

func (r *filesReader) closeFile() {
	if r.file != nil {
		_ = r.file.Close() // it was only read
		r.file = nil
	}
}

func (r *filesReader) Close() error {
	r.closeFile()
	r.done()
	return nil
}
