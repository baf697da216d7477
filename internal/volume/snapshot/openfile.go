package snapshot

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"sync"
)

// A file reads ahead once so much was read in order, and then twice as far, up to a limit.
const (
	minStreak    = 256 << 10
	maxReadAhead = 4 << 20
	maxFetches   = 32

	sectionReadAhead = 8 << 20
)

// An openFile reads a file at any offset. It is safe for concurrent use.
type openFile struct {
	r      *Reader
	ctx    context.Context
	cancel context.CancelFunc
	path   string
	info   fileInfo

	mu       sync.Mutex
	closed   bool
	position int64   // for Read and Seek
	locator  locator // for the reads
	scout    locator // for reading ahead
	current  extent
	data     []byte // of current
	expected uint64 // where the last read ended
	streak   uint64 // bytes read in order up to there
	ahead    []fetch
	wanted   uint64 // if it is not 0, the reads will go on up to here and no further
}

type fetch struct {
	extent
	wait func() ([]byte, error) // nil for a hole
}

func newOpenFile(ctx context.Context, r *Reader, path string, info fileInfo) *openFile {
	f := &openFile{r: r, path: path, info: info}
	f.ctx, f.cancel = context.WithCancel(ctx)
	f.locator.file, f.scout.file = &f.info.entry, &f.info.entry
	return f
}

// A RandomAccess is a file that is open for reading at any offset. It reads ahead once it is read in order.
type RandomAccess interface {
	io.ReaderAt
	io.Closer
}

// Open opens a checked file.
func (r *Reader) Open(ctx context.Context, file *Entry) RandomAccess {
	return newOpenFile(ctx, r, string(file.Name), fileInfo{entry: *file})
}

// Section opens a part of a checked file. It reads ahead from the start, and never beyond the end.
func (r *Reader) Section(ctx context.Context, file *Entry, offset, length int64) io.ReadCloser {
	f := newOpenFile(ctx, r, string(file.Name), fileInfo{entry: *file})
	f.wanted = uint64(offset) + uint64(length)
	return struct {
		io.Reader
		io.Closer
	}{io.NewSectionReader(f, offset, length), f}
}

func (f *openFile) Stat() (fs.FileInfo, error) { return new(f.info), nil }

func (f *openFile) Close() error {
	f.cancel()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.closed, f.data, f.ahead = true, nil, nil
	return nil
}

func (f *openFile) Read(into []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.readAt(into, f.position)
	f.position += int64(n)
	if n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

func (f *openFile) ReadAt(into []byte, offset int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.readAt(into, offset)
}

func (f *openFile) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.position
	case io.SeekEnd:
		offset += f.info.Size()
	default:
		offset = -1
	}
	if err := f.checkOffset("seek", offset); err != nil {
		return 0, err
	}
	f.position = offset
	return offset, nil
}

func (f *openFile) checkOffset(op string, offset int64) error {
	if f.closed {
		return &fs.PathError{Op: op, Path: f.path, Err: fs.ErrClosed}
	}
	if offset < 0 {
		return &fs.PathError{Op: op, Path: f.path, Err: fs.ErrInvalid}
	}
	return nil
}

func (f *openFile) readAt(into []byte, offset int64) (read int, err error) {
	if err := f.checkOffset("read", offset); err != nil {
		return 0, err
	}
	if uint64(offset) != f.expected {
		f.expected, f.streak = uint64(offset), 0
	}
	for read < len(into) {
		if f.expected >= f.info.entry.Size {
			return read, io.EOF
		}
		n, err := f.readPiece(into[read:], f.expected)
		if err != nil {
			return read, &fs.PathError{Op: "read", Path: f.path, Err: err}
		}
		read += n
		f.expected += uint64(n)
		f.streak += uint64(n)
	}
	return read, nil
}

// readPiece reads from the one piece that holds offset.
func (f *openFile) readPiece(into []byte, offset uint64) (int, error) {
	if inline := f.info.entry.Inline; len(inline) > 0 {
		return copy(into, inline[offset:]), nil
	}
	if !f.current.holds(offset) {
		if err := f.load(offset); err != nil {
			return 0, err
		}
	}
	if !f.current.IsZeros() {
		return copy(into, f.data[offset-f.current.start:]), nil
	}
	n := min(uint64(len(into)), f.current.end()-offset)
	clear(into[:n])
	return int(n), f.ctx.Err()
}

func (f *openFile) load(offset uint64) (err error) {
	for len(f.ahead) > 0 && !f.ahead[0].holds(offset) {
		f.dropFetch()
	}
	if f.streak >= minStreak || f.wanted > offset+MaxBlob {
		f.readAhead(offset)
	}
	var next fetch
	if len(f.ahead) > 0 {
		next = f.ahead[0]
		f.dropFetch()
	} else if next.extent, err = f.locator.locate(f.ctx, f.r, offset); err != nil {
		return err
	}
	var data []byte
	if next.wait != nil {
		data, err = next.checkLength(next.wait())
	} else if !next.IsZeros() {
		data, err = next.checkLength(f.r.get(f.ctx, next.ID))
	}
	if err == nil {
		f.current, f.data = next.extent, data
	}
	return err
}

func (f *openFile) dropFetch() { f.ahead[0], f.ahead = fetch{}, f.ahead[1:] }

// readAhead starts the fetches from offset on. It leaves an error for the read that meets it.
func (f *openFile) readAhead(offset uint64) {
	end := min(offset+min(2*f.streak, maxReadAhead), f.info.entry.Size)
	if f.wanted > 0 {
		end = min(offset+sectionReadAhead, f.wanted, f.info.entry.Size)
	}
	if len(f.ahead) > 0 {
		offset = f.ahead[len(f.ahead)-1].end()
	}
	for offset < end && len(f.ahead) < maxFetches {
		found, err := f.scout.locate(f.ctx, f.r, offset)
		if err != nil {
			return
		}
		next := fetch{extent: found}
		if !found.IsZeros() {
			next.wait = f.r.prefetch(f.ctx, found.ID)
		}
		f.ahead, offset = append(f.ahead, next), found.end()
	}
}
