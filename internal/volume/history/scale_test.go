//go:build scale && linux

package history_test

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/internal/volume/history"
	"github.com/storna/storna/internal/volume/snapshot"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/proofs/por"
)

var scale = flag.Float64("scale", 0.01, "the share of 20 TB and 10 million files to simulate")

const (
	fullFiles, fullBytes = 10e6, 20e12
	perFolder            = 100
	mostMemory           = 512e6
	mostUploaded         = 5e6
)

// simulated is the chunk layer. It keeps one copy of each stripe of metadata in a file, and contents only once they are real.
type simulated struct {
	code *stripe.Code
	file *os.File
	end  int64
	// starts holds where each stripe of a run is in the file.
	starts map[stripe.Run][]int64
	mu     sync.Mutex // guards starts
	lanes  [stripe.Lanes]struct {
		run  stripe.Run
		next uint32
	}
	genuine          bool
	sealed, uploaded uint64
}

func (n *simulated) Send(s *stripe.Stripe, lane stripe.Lane, pieces [][]byte) error {
	at := &n.lanes[lane]
	s.Run, s.Offsets, s.Tags = at.run, []uint32{at.next}, noise[:n.code.Columns()*por.TagSize]
	at.next, n.sealed, n.uploaded = at.next+1, n.sealed+1, n.uploaded+uint64(n.code.Columns()*n.code.ChunkSize(s))
	if lane == 1 || lane == 0 && n.genuine {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.starts[s.Run] = append(n.starts[s.Run], n.end)
		written, err := n.file.WriteAt(slices.Concat(pieces...), n.end)
		n.end += int64(written)
		return err
	}
	return nil
}

func (n *simulated) Sealed() uint64 { return n.sealed }

func (*simulated) Settle() error { return nil }

func (*simulated) Sync() error { return nil }

func (n *simulated) Fetch(_ context.Context, s *stripe.Stripe, underWay func()) ([][]byte, error) {
	underWay()
	n.mu.Lock()
	defer n.mu.Unlock()
	starts, data, pieces := n.starts[s.Run], make([]byte, s.Length), make([][]byte, n.code.Data)
	if starts == nil {
		return nil, errors.New("a stripe of simulated contents was fetched")
	}
	_, err := n.file.ReadAt(data, starts[s.Offsets[0]])
	copy(pieces, slices.Collect(slices.Chunk(data, n.code.PieceSize(s))))
	return pieces, err
}

func (n *simulated) FetchPiece(ctx context.Context, s *stripe.Stripe, column int) ([]byte, error) {
	pieces, err := n.Fetch(ctx, s, func() {})
	if err != nil {
		return nil, err
	}
	return pieces[column], nil
}

func (n *simulated) newRuns() {
	for lane := range n.lanes {
		n.lanes[lane].run, n.lanes[lane].next = stripe.NewRun(), 0
	}
}

func peakMemory(v *volume) float64 {
	status, err := os.ReadFile("/proc/self/status")
	v.must(err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	kibibytes, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	v.must(err)
	return kibibytes * 1024
}

type simulation struct {
	*volume
	chunks *simulated
	writer *snapshot.Writer
	*history.History
}

// step makes one version, and returns the bytes uploaded.
func (s *simulation) step(name string, change func()) uint64 {
	s.History, s.writer = nil, nil
	debug.FreeOSMemory()
	s.must(os.WriteFile("/proc/self/clear_refs", []byte("5"), 0)) // starts the peak again
	began, version := time.Now(), s.version(s.cache)
	version.Fetcher, s.chunks.sealed, s.chunks.uploaded = s.chunks, 0, 0
	var err error
	if s.History = history.New(version); len(s.top.Copies) > 0 {
		s.History, err = history.Open(s.ctx, version)
		s.must(err)
	}
	s.chunks.newRuns()
	s.Store.Attach(s.chunks, nil)
	s.writer = history.NewWriter(s.Log, readKey)
	change()
	s.top, err = s.Commit(s.ctx)
	s.must(err)
	s.cache.Trim(s.Store.Chunks())
	peak := peakMemory(s.volume)
	s.Logf("%s: %v, %.0f MB resident at most, %.2f MB uploaded", name, time.Since(began).Round(time.Millisecond), peak/1e6, float64(s.chunks.uploaded)/1e6)
	if peak > mostMemory {
		s.Errorf("%s took too much memory", name)
	}
	return s.chunks.uploaded
}

// file has blobs of 256 to 768 KiB, 3.8 of them on average.
func (s *simulation) file(name string) snapshot.Entry {
	entry, file := snapshot.StreamEntry(name), s.writer.File(s.ctx)
	for left := 1 + s.random.IntN(2*fullBytes/fullFiles); left > 0; {
		piece := snapshot.Piece{Size: uint64(256<<10 + s.random.IntN(512<<10))}
		if left < 768<<10 {
			piece.Size = uint64(left)
		}
		if s.chunks.genuine {
			var err error
			piece.ID, err = s.Log.Add(s.ctx, false, s.contents(int(piece.Size)))
			s.must(err)
		} else {
			for i := 0; i < len(piece.ID); i += 8 {
				binary.BigEndian.PutUint64(piece.ID[i:], s.random.Uint64())
			}
			_, err := s.Log.Has(s.ctx, piece.ID) // as Add would ask
			s.must(err)
			s.must(s.Log.AddSealed(s.ctx, piece.ID, false, noise[:piece.Size]))
		}
		s.must(file.Piece(piece))
		left -= int(piece.Size)
	}
	s.must(file.Finish(&entry))
	return entry
}

// folder makes a tree of that many files, whose folders have up to perFolder entries.
func (s *simulation) folder(name string, count, depth int, middle bool) snapshot.Entry {
	entry, folder, each := snapshot.FolderEntry(name), s.writer.Folder(s.ctx), 1
	for range depth - 1 {
		each *= perFolder
	}
	for i := 0; count > 0; i, count = i+1, count-each {
		if name := fmt.Sprintf("entry-%03d", i); depth > 1 {
			s.must(folder.Add(s.folder(name, min(count, each), depth-1, middle && i == middleOf(depth))))
		} else {
			// A prune checks what it moves, so the files around the one that is replaced are real.
			if middle != s.chunks.genuine {
				s.must(s.Log.Flush(s.ctx))
				s.chunks.newRuns()
				s.chunks.genuine = middle
			}
			s.must(folder.Add(s.file(name)))
		}
	}
	s.must(folder.Finish(&entry))
	return entry
}

func middleOf(depth int) int {
	if depth == 2 {
		return 5
	}
	return 0
}

func (s *simulation) replace(name string) {
	entry, file := snapshot.StreamEntry(name), s.writer.File(s.ctx)
	_, err := file.Write(s.contents(100_000))
	s.must(err)
	s.must(file.Finish(&entry))
	next := snapshot.Snapshot{Nanos: s.Newest().Nanos + 1}
	next.Root, err = snapshot.Apply(s.ctx, s.Reader(), s.writer, s.Newest().Root, []snapshot.Edit{{Path: "entry-000/entry-000/entry-005/" + name, Entry: &entry}})
	s.must(err)
	s.Catalog.Snapshots = append(s.Catalog.Snapshots, next)
}

func TestScale(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(30)) // as the command sets it for a large heap
	v, dir := newVolume(t, 4, 2, 1), t.TempDir()
	v.cache = stripe.Cache(filepath.Join(dir, "cache"))
	file, err := os.Create(filepath.Join(dir, "stripes"))
	v.must(err)
	defer file.Close()
	s := &simulation{volume: v, chunks: &simulated{code: v.nodes.Code, file: file, starts: map[stripe.Run][]int64{}}}
	s.step("first put", func() {
		top := s.folder("top", int(*scale*fullFiles), 4, true)
		s.Catalog.Snapshots = []snapshot.Snapshot{{Nanos: 1, Root: top}}
		t.Logf("%d files, %.3f TB", top.Files, float64(top.Size)/1e12)
	})
	s.chunks.genuine = true
	plain := s.step("update of one file", func() { s.replace("entry-030") })
	// What this one uploads includes the neighbours of the blobs that it frees.
	s.step("update with a forget and a prune", func() {
		s.replace("entry-070")
		s.Catalog.Snapshots = s.Catalog.Snapshots[2:]
		s.must(s.Prune(s.ctx, 4096))
	})
	if plain > mostUploaded {
		t.Error("an update uploaded too much")
	}
}
