package staging

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/durable/faults"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/must"
)

func configIn(dir string) Config {
	return Config{Dir: dir, Limit: 1 << 20, Patience: time.Minute, Warn: func(string) {}}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, config Config) *Area {
	t.Helper()
	a, err := Open(config)
	check(t, err)
	t.Cleanup(func() { _ = a.Close() })
	return a
}

func reopen(t *testing.T, a *Area) *Area {
	t.Helper()
	check(t, a.Close())
	config := a.config
	config.Disk = durable.Disk{}
	return open(t, config)
}

func put(a *Area, key, contents string) error {
	body, err := a.Receive(context.Background(), strings.NewReader(contents), uint64(len(contents)))
	if err != nil {
		return err
	}
	return a.Queue("b").Put(key, []byte("info"), body)
}

func read(q *Queue, w *Write, offset, length uint64) (string, error) {
	from, err := q.Open(w, offset, length)
	if err != nil {
		return "", err
	}
	if closer, ok := from.(io.Closer); ok {
		defer closer.Close()
	}
	data, err := io.ReadAll(from)
	return string(data), err
}

const deleted = "(deleted)"

func contents(t *testing.T, a *Area) map[string]string {
	t.Helper()
	all, q := map[string]string{}, a.Queue("b")
	for w := range q.View().From("") {
		if all[w.Key] = deleted; w.Info != nil {
			data, err := read(q, w, 0, w.Size())
			check(t, err)
			all[w.Key] = data
		}
	}
	return all
}

var large = strings.Repeat("a", maxInline+1)

func files(a *Area, dir string) []string { return must.Get(filepath.Glob(a.path(dir, "*"))) }

func wantEmpty(t *testing.T, a *Area) {
	t.Helper()
	if used, _, _ := a.Usage(); used != 0 || len(files(a, logsDir))+len(files(a, filesDir))+len(files(a, uploadsDir)) > 0 {
		t.Errorf("%d bytes are still taken, by %v", used, files(a, "*"))
	}
}

func addPart(u *Upload, number uint32, contents string) error {
	return u.Add(context.Background(), number, strings.NewReader(contents), uint64(len(contents)), func() []byte { return nil })
}

func complete(a *Area, u *Upload) error {
	return u.Complete(func(parts []Part) ([]Part, error) { return parts, nil }, func(body *Body) error { return a.Queue("b").Put(u.Key, []byte("info"), body) })
}

// A write that failed may have happened. One that was acknowledged has, unless a later one has.
func TestNoDiskFaultLosesAnAcknowledgedWrite(t *testing.T) {
	faults.Each(t, func(t *testing.T, disk durable.Disk) {
		a := open(t, configIn(t.TempDir()))
		a.config.Disk = disk
		q, network, possible := a.Queue("b"), map[string]string{}, map[string][]string{}
		note := func(key, value string, err error) {
			if err == nil {
				possible[key] = nil
			} else if possible[key] == nil {
				possible[key] = []string{""}
			}
			possible[key] = append(possible[key], value)
		}
		send := func() {
			sealed := q.Seal()
			maps.Copy(network, contents(t, a))
			_ = q.Drop(sealed)
		}
		note("k", "first", put(a, "k", "first"))
		note("gone", "x", put(a, "gone", "x"))
		q.Seal()
		note("k", large, put(a, "k", large))
		send()
		note("k", "third", put(a, "k", "third"))
		send()
		note("gone", deleted, q.Delete(t.Context(), "gone"))
		if u, err := a.Begin(t.Context(), "b", "parts", nil); err == nil && addPart(u, 2, "two") == nil && addPart(u, 1, "one") == nil {
			note("parts", "onetwo", complete(a, u))
			_ = u.Abort()
		}
		note("last", "", put(a, "last", ""))
		for range 2 {
			staged := contents(t, a)
			for key, values := range possible {
				got, ok := staged[key]
				if !ok {
					got = network[key]
				}
				if !slices.Contains(values, got) {
					t.Errorf("%s is %.20q, and should be one of %.20q", key, got, values)
				}
			}
			a = reopen(t, a)
		}
		for _, u := range a.Uploads() {
			check(t, u.Abort())
		}
		check(t, a.Queue("b").Drop(a.Queue("b").Seal()))
		wantEmpty(t, a)
	})
}

func TestATornTailIsPassedOverAndOtherDamageIsRefused(t *testing.T) {
	a := open(t, configIn(t.TempDir()))
	check(t, put(a, "first", "one"))
	path := files(a, logsDir)[0]
	first := must.Get(os.ReadFile(path))
	// A body may be a copy of a log.
	check(t, put(a, "second", string(first)))
	whole := must.Get(os.ReadFile(path))
	check(t, a.Close())
	try := func(data []byte) (map[string]string, error) {
		check(t, os.WriteFile(path, data, 0o600))
		a, err := Open(a.config)
		if err != nil {
			return nil, err
		}
		defer a.Close()
		return contents(t, a), nil
	}
	for at := range whole {
		flipped := bytes.Clone(whole)
		flipped[at] ^= 1
		got, err := try(flipped)
		if at < len(first) && !errors.Is(err, fault.ErrInput) || at >= len(first) && (err != nil || len(got) != 1) {
			t.Fatalf("a bit flipped at %d: %q, %v", at, got, err)
		}
		if got, err := try(whole[:at]); err != nil || (got["first"] == "one") != (at >= len(first)) || got["second"] != "" {
			t.Fatalf("cut at %d: %q, %v", at, got, err)
		}
	}
}

func TestRottenBytesAreNeverReadWhole(t *testing.T) {
	a := open(t, configIn(t.TempDir()))
	check(t, errors.Join(put(a, "large", large), put(a, "small", "tiny")))
	for key, path := range map[string]string{"large": files(a, filesDir)[0], "small": files(a, logsDir)[0]} {
		data, q := must.Get(os.ReadFile(path)), a.Queue("b")
		for _, rotten := range [][]byte{append(bytes.Clone(data[:len(data)-1]), 0), data[:len(data)-1]} {
			check(t, os.WriteFile(path, rotten, 0o600))
			if got, err := read(q, q.Get(key), 0, q.Get(key).Size()); err == nil || uint64(len(got)) == q.Get(key).Size() {
				t.Errorf("%s: read %d bytes, %v", key, len(got), err)
			}
		}
	}
}

func TestWritesShareAFlush(t *testing.T) {
	const writers = 20
	a := open(t, configIn(t.TempDir()))
	q := a.Queue("b")
	var frames atomic.Int64
	a.config.Disk.Intercept = func(operation string, run func() error) error {
		if operation == "write" {
			frames.Add(1)
		}
		return run()
	}
	q.turn <- struct{}{}
	var all sync.WaitGroup
	want := map[string]string{}
	for i := range writers {
		key, value := fmt.Sprint(i), strings.Repeat(fmt.Sprint(i), i)
		want[key] = value
		all.Go(func() { check(t, put(a, key, value)) })
	}
	for waiting := 0; waiting < writers; runtime.Gosched() {
		q.mu.Lock()
		if q.next != nil {
			waiting = len(q.next.records)
		}
		q.mu.Unlock()
	}
	<-q.turn
	if all.Wait(); frames.Load() != 1 || !maps.Equal(contents(t, a), want) || !maps.Equal(contents(t, reopen(t, a)), want) {
		t.Errorf("%d frames", frames.Load())
	}
}

func TestAWriteWaitsForRoom(t *testing.T) {
	a := open(t, configIn(t.TempDir()))
	q, most := a.Queue("b"), strings.Repeat("x", 1<<20-100)
	if err := put(a, "k", most+most); !errors.Is(err, ErrTooLarge) {
		t.Error(err)
	}
	check(t, put(a, "first", most))
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := a.Receive(cancelled, strings.NewReader(most), uint64(len(most))); !errors.Is(err, ErrFull) {
		t.Error(err)
	}
	check(t, q.Delete(cancelled, slices.Repeat([]string{"a deletion still fits"}, 1000)...))
	done := make(chan error)
	go func() { done <- put(a, "second", most) }()
	for waiting := 0; waiting == 0; runtime.Gosched() {
		_, _, waiting = a.Usage()
	}
	check(t, q.Drop(q.Seal()))
	if check(t, <-done); len(contents(t, a)) != 1 {
		t.Error("the first write is still there")
	}
}

func TestABodyOfAnotherLengthLeavesNothing(t *testing.T) {
	a := open(t, configIn(t.TempDir()))
	for _, body := range []string{"small", large} {
		for _, size := range []int{len(body) - 1, len(body) + 1} {
			if _, err := a.Receive(t.Context(), strings.NewReader(body), uint64(size)); !errors.Is(err, ErrLength) {
				t.Errorf("%d bytes as %d: %v", len(body), size, err)
			}
		}
		func() {
			defer func() { _ = recover() }()
			_, _ = a.Receive(t.Context(), (*strings.Reader)(nil), uint64(len(body)))
			t.Error("that reader was to panic")
		}()
	}
	wantEmpty(t, a)
}

func TestUploadsLeaveRoomForOtherWrites(t *testing.T) {
	a, part := open(t, configIn(t.TempDir())), strings.Repeat("x", 500<<10)
	first, second := must.Get(a.Begin(t.Context(), "b", "first", nil)), must.Get(a.Begin(t.Context(), "b", "second", nil))
	check(t, errors.Join(addPart(first, 1, part), addPart(first, 1, part)))
	if err := addPart(second, 1, part); !errors.Is(err, ErrFull) {
		t.Error(err)
	}
	check(t, errors.Join(first.Abort(), addPart(second, 1, part)))
}

func TestAReaderOutlastsTheUpdate(t *testing.T) {
	a := open(t, configIn(t.TempDir()))
	q := a.Queue("b")
	check(t, errors.Join(put(a, "large", large), put(a, "small", "tiny"), put(a, "rewritten", "old")))
	sealed, writes := q.Seal(), []*Write{q.Get("large"), q.Get("small")}
	reader := must.Get(q.Open(writes[0], 1, maxInline))
	check(t, put(a, "rewritten", "new"))
	check(t, q.Drop(sealed))
	if got := contents(t, a); !maps.Equal(got, map[string]string{"rewritten": "new"}) || string(must.Get(io.ReadAll(reader))) != large[1:] {
		t.Errorf("%q", got)
	}
	for _, w := range writes {
		if _, err := q.Open(w, 0, 1); !errors.Is(err, ErrDropped) {
			t.Error(w.Key, err)
		}
	}
	check(t, errors.Join(reader.(io.Closer).Close(), q.Drop(q.Seal())))
	wantEmpty(t, a)
}

func TestAnUploadGoesOnAfterARestart(t *testing.T) {
	a := open(t, configIn(t.TempDir()))
	u := must.Get(a.Begin(t.Context(), "b", "k", nil))
	check(t, errors.Join(addPart(u, 10, "replaced"), addPart(u, 10, "defg"), addPart(u, 2, "abc"), addPart(u, 11, ""), addPart(u, 12, "cut short")))
	if err := addPart(u, 3, strings.Repeat("x", 1<<20-20)); !errors.Is(err, ErrTooLarge) {
		t.Error(err)
	}
	check(t, os.Truncate(u.partPath(12), 20))
	a = reopen(t, a)
	if _, err := a.Upload("b", "other", u.ID); !errors.Is(err, ErrNoUpload) {
		t.Error(err)
	}
	u = must.Get(a.Upload("b", "k", u.ID))
	check(t, errors.Join(addPart(u, 13, "h"), complete(a, u)))
	if err := addPart(u, 1, "late"); !errors.Is(err, ErrNoUpload) {
		t.Error(err)
	}
	q := reopen(t, a).Queue("b")
	for from := range uint64(8) {
		for to := from; to <= 8; to++ {
			if got, err := read(q, q.Get("k"), from, to-from); got != "abcdefgh"[from:to] || err != nil {
				t.Errorf("%d to %d: %q, %v", from, to, got, err)
			}
		}
	}
}

func TestAnAreaIsForOneProcessOfOneFormat(t *testing.T) {
	a := open(t, configIn(t.TempDir()))
	if _, err := Open(a.config); !errors.Is(err, ErrLocked) {
		t.Error(err)
	}
	check(t, errors.Join(a.Close(), os.WriteFile(a.path("format"), codec.File[uint64]{Kind: formatFile.Kind, Version: 2}.Encode(0), 0o600)))
	if _, err := Open(a.config); !errors.Is(err, codec.ErrNewer) {
		t.Error(err)
	}
}
