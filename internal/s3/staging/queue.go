package staging

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"sync"
	"time"

	"github.com/google/btree"
)

// A Write is the last that was done to a key.
type Write struct {
	Key string
	// Info describes the object, and is nil for a deletion.
	Info []byte

	log    *log
	pieces []piece
	offset int64 // of an inline body
}

// Size returns the length of an object that was put.
func (w *Write) Size() uint64 { return sizeOf(w.pieces) }

// A View is a queue at one moment.
type View struct {
	// Fate is OpCreate or OpRemove, whichever came last, or 0.
	Fate Op
	// Writes counts the keys, Puts those that are not deleted, and Bytes what those hold.
	Writes, Puts int
	Bytes        uint64
	// Oldest and Newest number its logs, and Since is when the first began. All are zero if nothing is staged.
	Oldest, Newest uint64
	Since          time.Time

	writes *btree.BTreeG[*Write]
}

// From yields the writes in order, from the first key that is not before from.
func (v View) From(from string) iter.Seq[*Write] {
	return func(yield func(*Write) bool) { v.writes.AscendGreaterOrEqual(&Write{Key: from}, yield) }
}

// A Queue is one bucket's staged writes. It is safe for concurrent use.
type Queue struct {
	Bucket string
	area   *Area
	turn   chan struct{} // held while a log is written or sealed
	active *log          // guarded by turn; nil if the next write begins a log
	spent  []*log        // for Drop alone: those whose files are still to be removed

	mu      sync.Mutex // guards the fields below
	next    *group
	logs    []*log
	state   View
	fateLog *log
}

func newQueue(a *Area, bucket string) *Queue {
	writes := btree.NewG(32, func(a, b *Write) bool { return a.Key < b.Key })
	return &Queue{Bucket: bucket, area: a, turn: make(chan struct{}, 1), state: View{writes: writes}}
}

// A group is the writes that arrive during one flush of the disk, and share the next.
type group struct {
	records []record
	bodies  [][]byte
	done    chan struct{}
	err     error
}

// Put stages an object, and returns once that is durable. It takes the body over, even if it fails.
func (q *Queue) Put(key string, info []byte, body *Body) error {
	body.area = nil
	return q.commit([]record{{Op: OpPut, Key: []byte(key), Info: info, Pieces: body.pieces}}, body.inline)
}

// Delete is Put for deletions.
func (q *Queue) Delete(ctx context.Context, keys ...string) error {
	records := make([]record, len(keys))
	for i, key := range keys {
		records[i] = record{Op: OpDelete, Key: []byte(key)}
	}
	return q.commitBare(ctx, records...)
}

// SetFate is Put for the creation or the removal of the bucket.
func (q *Queue) SetFate(ctx context.Context, fate Op) error {
	return q.commitBare(ctx, record{Op: fate})
}

func (q *Queue) commitBare(ctx context.Context, records ...record) error {
	if err := q.area.room.reserve(ctx, q.area.room.cost(len(records), 0), true); err != nil {
		return err
	}
	return q.commit(records, nil)
}

func (q *Queue) commit(records []record, inline []byte) error {
	q.mu.Lock()
	if q.next == nil {
		q.next = &group{done: make(chan struct{})}
	}
	g := q.next
	g.records, g.bodies = append(g.records, records...), append(g.bodies, inline)
	q.mu.Unlock()
	select {
	case <-g.done:
	case q.turn <- struct{}{}:
		q.writeNext()
		<-q.turn
	}
	return g.err
}

func (q *Queue) writeNext() {
	q.mu.Lock()
	g := q.next
	if q.next = nil; g == nil {
		q.mu.Unlock()
		return
	}
	if q.active == nil {
		q.active = q.area.newLog(q.area.serial.Add(1))
		q.logs = append(q.logs, q.active)
	}
	// A frame that fails may be on the disk all the same, so its files stay for as long as the log does.
	l := q.active
	q.take(l, g.records)
	q.mu.Unlock()
	defer close(g.done)
	var at int64
	if at, g.err = q.area.append(l, &frame{Bucket: []byte(q.Bucket), Seconds: uint64(time.Now().Unix()), Records: g.records}, g.bodies); g.err != nil {
		l.close()
		q.active = nil
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.apply(l, g.records, at)
}

// take gives a log the files and the room of some records, and returns that room.
func (q *Queue) take(l *log, records []record) (cost uint64) {
	for _, r := range records {
		cost += q.area.room.cost(1, sizeOf(r.Pieces))
		for _, p := range r.Pieces {
			if p.File != "" {
				l.files = append(l.files, p.File)
			}
		}
	}
	l.cost += cost
	return cost
}

func (q *Queue) apply(l *log, records []record, offset int64) {
	for _, r := range records {
		if r.Op == OpCreate || r.Op == OpRemove {
			q.state.Fate, q.fateLog = r.Op, l
			continue
		}
		w := &Write{Key: string(r.Key), log: l, pieces: r.Pieces, offset: offset}
		if r.Op == OpPut {
			w.Info = append([]byte{}, r.Info...)
		}
		if r.inline() {
			offset += int64(r.Pieces[0].Size)
		}
		if old, replaced := q.state.writes.ReplaceOrInsert(w); replaced {
			q.count(old, -1)
		}
		q.count(w, 1)
	}
}

func (q *Queue) count(w *Write, sign int) {
	if q.state.Writes += sign; w.Info != nil {
		q.state.Puts += sign
		q.state.Bytes += uint64(sign) * w.Size()
	}
}

// Get returns a key's write, or nil.
func (q *Queue) Get(key string) *Write {
	q.mu.Lock()
	defer q.mu.Unlock()
	w, _ := q.state.writes.Get(&Write{Key: key})
	return w
}

// Summary is View with no writes to go over.
func (q *Queue) Summary() View { return q.view(false) }

// View returns the queue as it is now.
func (q *Queue) View() View { return q.view(true) }

func (q *Queue) view(withWrites bool) View {
	q.mu.Lock()
	defer q.mu.Unlock()
	v := q.state
	if v.writes = nil; withWrites {
		v.writes = q.state.writes.Clone()
	}
	if len(q.logs) > 0 {
		v.Oldest, v.Since, v.Newest = q.logs[0].serial, q.logs[0].began, q.logs[len(q.logs)-1].serial
	}
	return v
}

// Seal is View, and sends later writes to another log.
func (q *Queue) Seal() View {
	q.turn <- struct{}{}
	defer func() { <-q.turn }()
	if q.active != nil {
		q.active.close()
		q.active = nil
	}
	return q.View()
}

// Drop forgets what Seal returned, which the network now has. It is for one goroutine.
func (q *Queue) Drop(sealed View) error {
	q.mu.Lock()
	for w := range sealed.From("") {
		if now, _ := q.state.writes.Get(w); now == w {
			q.state.writes.Delete(w)
			q.count(w, -1)
		}
	}
	for ; len(q.logs) > 0 && q.logs[0].serial <= sealed.Newest; q.logs = q.logs[1:] {
		if q.spent = append(q.spent, q.logs[0]); q.fateLog == q.logs[0] {
			q.state.Fate = 0
		}
	}
	q.mu.Unlock()
	// If a log outlived a later one, a restart would bring back what that had overwritten.
	for ; len(q.spent) > 0; q.spent = q.spent[1:] {
		l, disk := q.spent[0], q.area.config.Disk
		if err := disk.Do("remove", func() error { return os.Remove(l.path) }); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if err := disk.SyncDir(q.area.path(logsDir)); err != nil {
			return err
		}
		q.area.room.release(l.cost)
		q.settle(l, func() { l.dropped = true })
	}
	return nil
}

// settle changes a log, and removes its files if it is then dropped and unread.
func (q *Queue) settle(l *log, change func()) {
	q.mu.Lock()
	change()
	unused := l.dropped && l.readers == 0
	q.mu.Unlock()
	for i := 0; unused && i < len(l.files); i++ {
		q.area.removeFile(l.files[i])
	}
}

// ErrDropped reports a write that the network has taken since it was looked up.
var ErrDropped = errors.New("the write is no longer staged")

// Open returns a part of an object that was put. One that is an io.Closer must be closed.
func (q *Queue) Open(w *Write, offset, length uint64) (io.Reader, error) {
	inline := w.pieces[0].File == ""
	var data []byte
	var err error
	if inline {
		if data, err = readInline(w.log.path, w.pieces[0], w.offset); err == nil {
			return bytes.NewReader(data[offset:][:length]), nil
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.logs) == 0 || q.logs[0].serial > w.log.serial {
		return nil, ErrDropped
	} else if inline {
		return nil, err
	}
	w.log.readers++
	done := sync.OnceFunc(func() { q.settle(w.log, func() { w.log.readers-- }) })
	return &filesReader{area: q.area, pieces: w.pieces, offset: offset, left: length, done: done}, nil
}
