package staging

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/text"
)

// ErrNoUpload reports a multipart upload that was never begun, or has ended.
var ErrNoUpload = errors.New("no such upload")

var errCrowded = fmt.Errorf("%w: unfinished multipart uploads take nearly all of it; finish or abort some, or raise --staging-size", ErrFull)

const (
	uploadName = "upload"
	maxRecord  = 64 << 10
)

type uploadRecord struct {
	_                 struct{} `cbor:",toarray"`
	Bucket, Key, Info []byte
	Nanos             uint64
}

// A Part is one piece of an upload. Its file is its bytes, then this record, then the record's length.
type Part struct {
	_      struct{} `cbor:",toarray"`
	Number uint32
	Info   []byte
	Size   uint64
	Sum    uint32
}

var (
	uploadFile = codec.File[uploadRecord]{Kind: "s3-upload", Version: 1}
	partFile   = codec.File[Part]{Kind: "s3-part", Version: 1}
)

// An Upload is a multipart upload under way. It is safe for concurrent use.
type Upload struct {
	ID, Bucket, Key string
	Info            []byte
	Began           time.Time
	area            *Area

	mu      sync.Mutex // guards the fields below, and the names in the upload's folder
	parts   map[uint32]Part
	held    uint64 // the parts' room
	touched time.Time
	ended   bool
}

func (u *Upload) path(name string) string { return u.area.path(uploadsDir, u.ID, name) }

func (u *Upload) partPath(number uint32) string { return u.path(strconv.Itoa(int(number))) }

func (a *Area) adopt(id string, r uploadRecord) *Upload {
	u := &Upload{ID: id, Bucket: string(r.Bucket), Key: string(r.Key), Info: r.Info, Began: time.Unix(0, int64(r.Nanos)), area: a, parts: map[uint32]Part{}, touched: time.Now()}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.uploads[id] = u
	return u
}

// Begin starts an upload, durably.
func (a *Area) Begin(ctx context.Context, bucket, key string, info []byte) (*Upload, error) {
	if err := a.room.reserve(ctx, a.room.cost(1, 0), false); err != nil {
		return nil, err
	}
	id, r := uuid.NewString(), uploadRecord{Bucket: []byte(bucket), Key: []byte(key), Info: info, Nanos: uint64(time.Now().UnixNano())}
	err := a.config.Disk.Mkdir(a.path(uploadsDir, id))
	if err == nil {
		err = a.config.Disk.WriteFile(a.path(uploadsDir, id, uploadName), uploadFile.Encode(r), 0o600)
	}
	if err != nil {
		durable.RemoveAll(a.path(uploadsDir, id))
		a.room.release(a.room.cost(1, 0))
		return nil, err
	}
	return a.adopt(id, r), nil
}

// Upload returns the one with this ID, which must be for this key.
func (a *Area) Upload(bucket, key, id string) (*Upload, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if u := a.uploads[id]; u != nil && u.Bucket == bucket && u.Key == key {
		return u, nil
	}
	return nil, ErrNoUpload
}

// Uploads lists them all, by key and then by age.
func (a *Area) Uploads() []*Upload {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.SortedFunc(maps.Values(a.uploads), func(a, b *Upload) int { return cmp.Or(cmp.Compare(a.Key, b.Key), a.Began.Compare(b.Began)) })
}

// Parts lists the parts by number, and says when the upload was last used.
func (u *Upload) Parts() (parts []Part, touched time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.sortedParts(), u.touched
}

func (u *Upload) sortedParts() []Part {
	return slices.SortedFunc(maps.Values(u.parts), func(a, b Part) int { return cmp.Compare(a.Number, b.Number) })
}

// hold counts a part in, or with a sign of -1 out.
func (u *Upload) hold(p Part, sign int) (cost uint64) {
	if cost = u.area.room.cost(1, p.Size); sign > 0 {
		u.parts[p.Number] = p
	} else {
		delete(u.parts, p.Number)
	}
	u.held += uint64(sign) * cost
	u.area.inUploads.Add(uint64(sign) * cost)
	return cost
}

// admits refuses a part that waiting would not make room for, since no update frees the parts of uploads. Those leave a sixteenth to other writes.
func (u *Upload) admits(number uint32, size uint64) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.touched = time.Now()
	most, more := u.area.room.limit-u.area.room.limit/16+u.parts[number].Size, u.area.room.cost(1, size)
	if u.held+more > most {
		return ErrTooLarge
	} else if u.area.inUploads.Load() > most {
		return errCrowded
	}
	return nil
}

// Add stores a part durably, in place of any with its number. describe is called once the body has been read.
func (u *Upload) Add(ctx context.Context, number uint32, from io.Reader, size uint64, describe func() []byte) error {
	a, part := u.area, Part{Number: number, Size: size}
	// It counts among the uploads' parts while it arrives, too.
	a.inUploads.Add(a.room.cost(1, size))
	defer a.inUploads.Add(-a.room.cost(1, size))
	if err := u.admits(number, size); err != nil {
		return err
	}
	if err := a.room.reserve(ctx, a.room.cost(1, size), false); err != nil {
		return err
	}
	body := &Body{area: a, pieces: []piece{{File: rand.Text(), Size: size}}}
	defer body.Discard()
	received := a.path(filesDir, body.pieces[0].File)
	err := a.config.Disk.Stream(received, 0o600, func(file io.Writer) (err error) {
		if part.Sum, err = copyExactly(file, from, size); err == nil {
			part.Info = describe()
			trailer := partFile.Encode(part)
			_, err = file.Write(binary.BigEndian.AppendUint32(trailer, uint32(len(trailer))))
		}
		return err
	})
	if err != nil {
		return err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.ended {
		return ErrNoUpload
	}
	// A rename that fails may have happened, so the part before is forgotten either way.
	if old, replaced := u.parts[number]; replaced {
		a.room.release(u.hold(old, -1))
	}
	if err := a.config.Disk.Rename(received, u.partPath(number)); err != nil {
		return err
	}
	u.hold(part, 1)
	body.area = nil
	return nil
}

// Complete gives commit the body of the parts that choose picks, and ends the upload if that succeeds.
func (u *Upload) Complete(choose func([]Part) ([]Part, error), commit func(*Body) error) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.ended {
		return ErrNoUpload
	}
	parts, err := choose(u.sortedParts())
	if err != nil {
		return err
	}
	// With links of its own, the body and the upload each stay whole whatever becomes of the other.
	a := u.area
	body := &Body{area: a}
	for _, p := range parts {
		body.pieces = append(body.pieces, piece{File: rand.Text(), Size: p.Size, Sum: p.Sum})
	}
	a.room.charge(body.cost())
	defer body.Discard()
	for i, p := range parts {
		if err := a.config.Disk.Do("link", func() error { return os.Link(u.partPath(p.Number), a.path(filesDir, body.pieces[i].File)) }); err != nil {
			return err
		}
	}
	if err := a.config.Disk.SyncDir(a.path(filesDir)); err != nil {
		return err
	}
	if err := commit(body); err != nil {
		return err
	}
	u.end()
	return nil
}

// Abort ends the upload, and frees its parts.
func (u *Upload) Abort() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.ended {
		return ErrNoUpload
	}
	u.end()
	return nil
}

// end flushes nothing. An upload that a crash brings back only takes room, until it has been idle for long enough.
func (u *Upload) end() {
	u.ended = true
	_ = os.Remove(u.path(uploadName))
	durable.RemoveAll(u.path(""))
	u.area.room.release(u.held + u.area.room.cost(1, 0))
	u.area.inUploads.Add(-u.held)
	u.area.mu.Lock()
	defer u.area.mu.Unlock()
	delete(u.area.uploads, u.ID)
}

func (a *Area) loadUploads() error {
	entries, err := os.ReadDir(a.path(uploadsDir))
	for i := 0; i < len(entries) && err == nil; i++ {
		err = a.loadUpload(entries[i].Name())
	}
	return err
}

// loadUpload passes over what is damaged: the request that would complete it then fails, so no object depends on it.
func (a *Area) loadUpload(id string) error {
	dir := a.path(uploadsDir, id)
	data, err := text.ReadFile(filepath.Join(dir, uploadName), maxRecord)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	r, invalid := uploadFile.Decode(data)
	if invalid != nil {
		if err == nil {
			a.config.Warn(fmt.Sprintf("the multipart upload in %s is given up: %v", dir, invalid))
		}
		durable.RemoveAll(dir)
		return nil
	}
	u := a.adopt(id, r)
	entries, err := os.ReadDir(dir)
	u.touched = u.Began
	for _, entry := range entries {
		if entry.Name() == uploadName {
			continue
		}
		path := u.path(entry.Name())
		if part, modified, err := readPart(path); err != nil || path != u.partPath(part.Number) {
			a.config.Warn(fmt.Sprintf("%s is passed over, since it is no sound part of an upload", path))
		} else if u.hold(part, 1); modified.After(u.touched) {
			u.touched = modified
		}
	}
	a.room.charge(u.held + a.room.cost(1, 0))
	return err
}

func readPart(path string) (part Part, modified time.Time, err error) {
	file, err := os.Open(path)
	if err != nil {
		return part, modified, err
	}
	defer file.Close()
	stat, err := file.Stat()
	if err != nil {
		return part, modified, err
	}
	tail := make([]byte, min(stat.Size(), 4096))
	if _, err := file.ReadAt(tail, stat.Size()-int64(len(tail))); err != nil || len(tail) < 4 {
		return part, modified, cmp.Or(err, codec.ErrMalformed)
	}
	tail, length := tail[:len(tail)-4], int64(binary.BigEndian.Uint32(tail[len(tail)-4:]))
	part, err = partFile.Decode(tail[max(int64(len(tail))-length, 0):])
	if err == nil && int64(part.Size) != stat.Size()-length-4 {
		err = codec.ErrMalformed
	}
	return part, stat.ModTime(), err
}
