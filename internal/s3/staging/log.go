package staging

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
)

// An Op is what a record does.
type Op uint8

// The operations. The last two concern the bucket itself.
const (
	OpPut Op = iota + 1
	OpDelete
	OpCreate
	OpRemove
)

type record struct {
	_      struct{} `cbor:",toarray"`
	Op     Op
	Key    []byte
	Info   []byte
	Pieces []piece
}

func (r *record) inline() bool { return len(r.Pieces) == 1 && r.Pieces[0].File == "" }

// A frame is what one flush of the disk makes durable. The inline bodies of its records follow it.
type frame struct {
	_       struct{} `cbor:",toarray"`
	Bucket  []byte
	Seconds uint64
	Records []record
}

// A header has the length of what follows, that part's checksum, and a checksum of those two and of where they lie.
// So a body that happens to hold a copy of a log never passes for a frame.
const headerSize = 12

type log struct {
	serial uint64
	path   string
	began  time.Time
	file   *os.File // nil once it takes no more
	size   int64

	// The queue's mutex guards these.
	files   []string
	cost    uint64
	readers int
	dropped bool
}

func (a *Area) newLog(serial uint64) *log {
	return &log{serial: serial, path: a.path(logsDir, fmt.Sprintf("%016x", serial)), began: time.Now()}
}

func (l *log) headerSum(header []byte, offset int64) uint32 {
	place := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(make([]byte, 0, 24), l.serial), uint64(offset))
	return crc32.Checksum(append(place, header[:8]...), castagnoli)
}

// append returns where the bodies lie. After an error the frame may be on the disk or not, and the log must be closed.
func (a *Area) append(l *log, f *frame, bodies [][]byte) (at int64, err error) {
	if l.file == nil {
		if l.file, err = os.OpenFile(l.path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return 0, err
		}
	}
	data := append(make([]byte, headerSize), codec.Encode(f)...)
	at = l.size + int64(len(data))
	for _, body := range bodies {
		data = append(data, body...)
	}
	binary.BigEndian.PutUint32(data, uint32(len(data)-headerSize))
	binary.BigEndian.PutUint32(data[4:], crc32.Checksum(data[headerSize:], castagnoli))
	binary.BigEndian.PutUint32(data[8:], l.headerSum(data, l.size))
	if err = a.config.Disk.WriteAt(l.file, data, l.size); err == nil {
		err = a.config.Disk.Sync(l.file)
	}
	if err == nil && l.size == 0 {
		err = a.config.Disk.SyncDir(filepath.Dir(l.path))
	}
	l.size += int64(len(data))
	return at, err
}

func (l *log) close() {
	if l.file != nil {
		_ = l.file.Close() // all that was acknowledged has been flushed
		l.file = nil
	}
}

func (a *Area) loadLogs() error {
	entries, err := os.ReadDir(a.path(logsDir))
	if err != nil {
		return err
	}
	for _, entry := range entries {
		serial, err := strconv.ParseUint(entry.Name(), 16, 64)
		if l := a.newLog(serial); err == nil && filepath.Base(l.path) == entry.Name() {
			if err := a.replay(l); err != nil {
				return err
			}
			a.serial.Store(serial)
		}
	}
	return nil
}

// replay reads a log into its bucket's queue. Only the last frame can be torn, since each was flushed before the next began.
func (a *Area) replay(l *log) error {
	file, err := os.Open(l.path)
	if err != nil {
		return err
	}
	defer file.Close()
	stat, err := file.Stat()
	if err != nil {
		return err
	}
	damaged := fault.Inputf("the staged writes in %s are damaged; restore that file, or give them up by moving it elsewhere", l.path)
	var q *Queue
	in := bufio.NewReaderSize(file, 1<<20)
	for offset := int64(0); offset+headerSize <= stat.Size(); {
		data, err := l.frameAt(in, file, offset, stat.Size())
		if err != nil {
			return err
		} else if data != nil && offset > l.size {
			return damaged
		}
		length := 1
		if data != nil {
			f, bodies, err := codec.DecodeFirst[frame](data)
			if length = headerSize + len(data); err != nil || !f.holds(bodies) {
				return damaged
			}
			if q == nil {
				q, l.began = a.Queue(string(f.Bucket)), time.Unix(int64(f.Seconds), 0)
				q.logs = append(q.logs, l)
			}
			l.size = offset + int64(length)
			a.room.charge(q.take(l, f.Records))
			q.apply(l, f.Records, l.size-int64(len(bodies)))
		}
		if _, err := in.Discard(length); err != nil {
			return err
		}
		offset += int64(length)
	}
	if torn := stat.Size() - l.size; torn > 0 {
		a.config.Warn(fmt.Sprintf("the last %d bytes of %s are passed over; a crash in the middle of a write leaves such, before it is acknowledged", torn, l.path))
	}
	if q == nil {
		_ = file.Close()
		return os.Remove(l.path)
	}
	return nil
}

// frameAt returns what follows the header at which in stands, or nil if no sound frame begins there.
func (l *log) frameAt(in *bufio.Reader, file *os.File, offset, size int64) ([]byte, error) {
	header, err := in.Peek(headerSize)
	if err != nil {
		return nil, err
	}
	length := int64(binary.BigEndian.Uint32(header))
	if length == 0 || offset+headerSize+length > size || binary.BigEndian.Uint32(header[8:]) != l.headerSum(header, offset) {
		return nil, nil
	}
	data := make([]byte, length)
	if _, err := file.ReadAt(data, offset+headerSize); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if crc32.Checksum(data, castagnoli) != binary.BigEndian.Uint32(header[4:]) {
		return nil, nil
	}
	return data, nil
}

// holds reports whether the records are sound, and these are their inline bodies.
func (f *frame) holds(bodies []byte) bool {
	left := uint64(len(bodies))
	for _, r := range f.Records {
		if r.Op < OpPut || r.Op > OpRemove || (r.Op == OpPut) != (len(r.Pieces) > 0) {
			return false
		}
		for _, p := range r.Pieces {
			if r.inline() && p.Size <= left {
				left -= p.Size
			} else if !filepath.IsLocal(p.File) {
				return false
			}
		}
	}
	return left == 0
}
