package bucket

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/s3/object"
	"github.com/storna/storna/internal/s3/staging"
	"github.com/storna/storna/internal/simtest"
	"github.com/storna/storna/testnet"
)

const period = 500 * time.Millisecond

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A lab is a store with one bucket, "b".
type lab struct {
	*Store
	t       *testing.T
	cluster *simtest.Cluster
	secret  client.Secret
}

var oneCopy = client.PutOptions{Layout: client.Layout{Data: 1}}

func newLab(t *testing.T) *lab {
	cluster := simtest.NewCluster(t, testnet.Plan{Time: 1, Storage: 1, Period: period})
	cluster.StartAll()
	l := &lab{t: t, cluster: cluster, secret: client.NewSecret()}
	area := must.Get(staging.Open(staging.Config{Dir: t.TempDir(), Limit: 1 << 30, Patience: time.Minute}))
	l.Store = Open(Config{Client: l.home(), Staging: area, Period: period, New: oneCopy, History: time.Hour, Log: slog.New(slog.NewTextHandler(t.Output(), nil))})
	t.Cleanup(func() {
		l.Close()
		_ = area.Close()
	})
	return l
}

func (l *lab) home() *client.Client {
	return l.cluster.Client(client.Config{Secret: &l.secret})
}

func (l *lab) bucket() *Bucket { return must.Get(l.Bucket(l.t.Context(), "b")) }

func (l *lab) flush() { check(l.t, l.Flush(l.t.Context())) }

// hold keeps updates from being sent.
func (l *lab) hold() (release func()) {
	for range maxUploads {
		l.uploads <- struct{}{}
	}
	return func() {
		for range maxUploads {
			<-l.uploads
		}
	}
}

func (l *lab) put(key, contents string, condition Condition) error {
	write := l.bucket().Begin(key)
	defer write.End()
	return l.finish(write, contents, condition)
}

func (l *lab) finish(write *Intent, contents string, condition Condition) error {
	body := must.Get(l.Staging.Receive(l.t.Context(), strings.NewReader(contents), uint64(len(contents))))
	defer body.Discard()
	return write.Put(l.t.Context(), &object.Info{Size: uint64(len(contents)), Seconds: 1e9, ETag: contents}, body, condition)
}

func (l *lab) delete(key string) { must.Get(l.bucket().Delete(l.t.Context(), Deletion{Key: key})) }

func (l *lab) get(key string) (string, error) {
	body, err := l.bucket().Read(l.t.Context(), key, func(info *object.Info) (uint64, uint64, error) { return 0, info.Size, nil })
	if err != nil {
		return "", err
	}
	defer body.Close()
	data, err := io.ReadAll(body)
	return string(data), err
}

// listAll pages through a query, and returns its keys and prefixes together.
func (l *lab) listAll(q Query) (listed []string) {
	for {
		page := must.Get(l.bucket().List(l.t.Context(), q))
		var both []string
		for _, o := range page.Objects {
			both = append(both, o.Key)
		}
		sorted := slices.IsSorted(both) && slices.IsSorted(page.Prefixes)
		if both = append(both, page.Prefixes...); !sorted || len(both) > q.Limit || page.More && len(both) < q.Limit || len(both) == 0 && len(listed) > 0 {
			l.t.Fatalf("%#v gave %#v", q, page)
		}
		if listed, q.After = append(listed, slices.Sorted(slices.Values(both))...), page.Last; !page.More {
			return listed
		}
	}
}

func (l *lab) want(objects map[string]string) {
	l.t.Helper()
	if got, want := l.listAll(Query{Limit: 1000}), slices.Sorted(maps.Keys(objects)); !slices.Equal(got, want) {
		l.t.Fatalf("listed %q, want %q", got, want)
	}
	for key, want := range objects {
		if got, err := l.get(key); got != want || err != nil {
			l.t.Fatalf("%q is %q, want %q: %v", key, got, want, err)
		}
	}
}

// restored returns what a get writes, with "/" for an empty folder and "@" for a link.
func (l *lab) restored() map[string]string {
	around, files := l.t.TempDir(), map[string]string{}
	must.Get(must.Get(l.Client.Latest(l.t.Context(), "b")).Restore(l.t.Context(), filepath.Join(around, "out"), client.GetOptions{}))
	if beside := must.Get(os.ReadDir(around)); len(beside) != 1 {
		l.t.Fatal("get wrote", beside)
	}
	out := os.DirFS(filepath.Join(around, "out"))
	check(l.t, fs.WalkDir(out, ".", func(path string, e fs.DirEntry, err error) error {
		switch {
		case err != nil || path == ".":
		case e.Type().IsRegular():
			files[path] = string(must.Get(fs.ReadFile(out, path)))
		case !e.IsDir():
			files[path] = "@"
		case len(must.Get(fs.ReadDir(out, path))) == 0:
			files[path] = "/"
		}
		return err
	}))
	return files
}

func TestKeysAndListingsAgainstAModel(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		l, random, model := newLab(t), rand.New(rand.NewPCG(1, 2)), map[string]string{}
		check(t, l.Create(t.Context(), "b"))
		pieces := []string{"a", "a", "a/", "a/", "b", "b/", "/", ".", "..", "-", "0", "%2F", "+", "é", "\x00", ".s3-keys", strings.Repeat("m", 64), strings.Repeat("n", 130)}
		text := func(most int) (s string) {
			for range 1 + random.IntN(most) {
				s += pieces[random.IntN(len(pieces))]
			}
			return s
		}
		keys := []string{strings.Repeat("/", 1024), strings.Repeat("d/", 511) + "e"}
		for range 150 {
			keys = append(keys, text(4))
		}
		part := func() string {
			key := keys[random.IntN(len(keys))]
			return key[:random.IntN(len(key)+1)]
		}
		compare := func() {
			l.want(model)
			for _, key := range keys {
				if _, err := l.get(key); model[key] == "" && !errors.Is(err, ErrNoKey) {
					t.Fatalf("%q: %v", key, err)
				}
			}
			for range 60 {
				q := Query{Prefix: []string{"", "a", "a/", part()}[random.IntN(4)], Delimiter: []string{"", "/", "/", "a/", text(1)}[random.IntN(5)], Limit: 1 + random.IntN(9)}
				if random.IntN(2) == 0 {
					q.After = part()
				}
				want := map[string]bool{}
				for key := range model {
					if rest, within := strings.CutPrefix(key, q.Prefix); within {
						if before, _, gathered := strings.Cut(rest, q.Delimiter); gathered && q.Delimiter != "" {
							key = q.Prefix + before + q.Delimiter
						}
						want[key] = true
					}
				}
				maps.DeleteFunc(want, func(key string, _ bool) bool { return key <= q.After })
				if got, want := l.listAll(q), slices.Sorted(maps.Keys(want)); !slices.Equal(got, want) {
					t.Fatalf("%#v listed\n%q, want\n%q", q, got, want)
				}
			}
		}
		for round := range 5 {
			release := l.hold()
			for i := range 120 {
				if key := keys[random.IntN(len(keys))]; random.IntN(5) < round {
					l.delete(key)
					delete(model, key)
				} else {
					model[key] = fmt.Sprintf("%0*d", 1+i, round*1000+i)
					check(t, l.put(key, model[key], nil))
				}
			}
			compare()
			release()
			l.flush()
			compare()
			if got, want := slices.Sorted(maps.Values(l.restored())), slices.Sorted(maps.Values(model)); !slices.Equal(got, want) {
				t.Fatalf("get restored %q, want %q", got, want)
			}
		}
	})
}

func folder(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, contents := range files {
		path := filepath.Join(dir, name)
		switch check(t, os.MkdirAll(filepath.Dir(path), 0o755)); contents {
		case "/":
			check(t, os.Mkdir(path, 0o755))
		case "@":
			check(t, os.Symlink("..", path))
		default:
			check(t, os.WriteFile(path, []byte(contents), 0o644))
		}
	}
	return dir
}

func TestAFolderIsABucketAndLosesNothingThatIsNoObject(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		l := newLab(t)
		must.Get(l.home().Put(t.Context(), "b", folder(t, map[string]string{"a": "1", "d/x": "2", "d/empty": "/", "e/f/y": "3", "g/z": "4", "link": "@", ".s3-keys": "5"}), oneCopy))
		l.want(map[string]string{"a": "1", "d/x": "2", "e/f/y": "3", "g/z": "4"})
		release := l.hold()
		for _, key := range []string{"d/x", "e/f/y", "g/z", "d/empty", "link"} {
			l.delete(key)
		}
		check(t, errors.Join(l.put("a/b", "6", nil), l.put("g", "7", nil), l.put("link/c", "8", nil), l.put("d", "9", nil)))
		release()
		l.flush()
		got := l.restored()
		maps.DeleteFunc(got, func(path, contents string) bool { return strings.HasPrefix(path, ".s3-keys.") && contents == "5" })
		want := map[string]string{"a/b": "6", "d/empty": "/", "g": "7", "link": "@", ".s3-keys/a": "1", ".s3-keys/link%2Fc": "8", ".s3-keys/d": "9"}
		if !maps.Equal(got, want) || len(l.restored()) != len(want)+1 {
			t.Errorf("%q", l.restored())
		}
		for _, key := range l.listAll(Query{Limit: 100}) {
			l.delete(key)
		}
		if err := l.bucket().Remove(t.Context()); !errors.As(err, new(Refusal)) {
			t.Errorf("a volume with a history of its own: %v", err)
		}
		if policy := must.Get(l.Client.History(t.Context(), "b")).Policy(); policy != client.DefaultPolicy() {
			t.Error(policy)
		}
	})
}

func TestAPutFromElsewhereLosesNeitherSide(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		l := newLab(t)
		check(t, errors.Join(l.Create(t.Context(), "b"), l.put("sent", "1", nil), l.put("edited", "2", nil)))
		l.flush()
		dir := filepath.Join(t.TempDir(), "out")
		// Not even the gateway's own home has seen those writes.
		if _, err := l.Client.Put(t.Context(), "b", folder(t, nil), client.PutOptions{}); !errors.Is(err, client.ErrConflict) {
			t.Fatal(err)
		}
		other, release := l.home(), l.hold()
		must.Get(must.Get(other.Latest(t.Context(), "b")).Restore(t.Context(), dir, client.GetOptions{}))
		check(t, errors.Join(l.put("staged", "3", nil), os.WriteFile(filepath.Join(dir, "put"), []byte("4"), 0o644), os.WriteFile(filepath.Join(dir, "edited"), []byte("5"), 0o644)))
		must.Get(other.Put(t.Context(), "b", dir, client.PutOptions{NoWait: true}))
		release()
		l.flush()
		l.want(map[string]string{"sent": "1", "staged": "3", "put": "4", "edited": "5"})
		if etag := must.Get(l.bucket().Stat(t.Context(), "edited")).ETag; !strings.HasSuffix(etag, "-1") {
			t.Errorf("a file that was edited has the ETag %q", etag)
		}
	})
}

func TestABucketIsRemovedUnlessSomethingHasCome(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		l := newLab(t)
		check(t, errors.Join(l.Create(t.Context(), "b"), l.put("k", "1", nil)))
		if err := errors.Join(l.Create(t.Context(), "b"), l.bucket().Remove(t.Context())); !errors.Is(err, ErrExists) || !errors.Is(err, ErrNotEmpty) {
			t.Fatal(err)
		}
		l.flush()
		stale := must.Get(l.Client.Latest(t.Context(), "b"))
		remove := func() {
			l.delete("k")
			check(t, l.bucket().Remove(t.Context()))
			if _, err := l.Bucket(t.Context(), "b"); !errors.Is(err, ErrNoBucket) || len(must.Get(l.Names(t.Context()))) > 0 {
				t.Fatal(err)
			}
		}
		release := l.hold()
		remove()
		must.Get(l.home().Edit(t.Context(), "b", client.PutOptions{}, func(e *client.Editor) error { return e.Write(client.File{Path: "late"}, bytes.NewReader([]byte("2"))) }))
		if _, err := l.Client.RemoveUnchanged(t.Context(), stale); !errors.Is(err, client.ErrConflict) {
			t.Fatal(err)
		}
		release()
		l.flush()
		l.want(map[string]string{"late": "2"})
		l.delete("late")
		remove()
		l.flush()
		if state := must.Get(l.Client.List(t.Context()))[0].State; state != client.Removed {
			t.Fatal(state)
		}
		check(t, l.Create(t.Context(), "b"))
		l.flush()
		l.want(nil)
	})
}

func TestOnlyOneConditionalWriteWins(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		l := newLab(t)
		check(t, l.Create(t.Context(), "b"))
		var won atomic.Int64
		var all sync.WaitGroup
		for range 16 {
			all.Go(func() {
				if l.put("k", "x", func(present *object.Info) error { return map[bool]error{true: ErrExists}[present != nil] }) == nil {
					won.Add(1)
				}
			})
		}
		if all.Wait(); won.Load() != 1 {
			t.Error(won.Load(), "won")
		}
	})
}

func TestAWriteThatWasOvertakenChangesNothing(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		l := newLab(t)
		check(t, l.Create(t.Context(), "b"))
		rewritten, deleted := l.bucket().Begin("rewritten"), l.bucket().Begin("deleted")
		check(t, l.put("rewritten", "later", nil))
		l.delete("deleted")
		last := l.bucket().Begin("rewritten")
		check(t, errors.Join(l.finish(rewritten, "given up", nil), l.finish(deleted, "given up", nil)))
		l.want(map[string]string{"rewritten": "later"})
		check(t, l.finish(last, "last", nil))
		l.want(map[string]string{"rewritten": "last"})

		// Nor does a deletion that was held up overtake a write that began after it.
		b, done := l.bucket(), make(chan struct{})
		b.fate.Lock()
		go func() {
			defer close(done)
			l.delete("slow")
		}()
		for begun := false; !begun; runtime.Gosched() {
			b.mu.Lock()
			begun = len(b.intents["slow"]) > 0
			b.mu.Unlock()
		}
		later := b.Begin("slow")
		b.fate.Unlock()
		<-done
		check(t, l.finish(later, "stays", nil))
		l.want(map[string]string{"rewritten": "last", "slow": "stays"})
	})
}

// A gateway that is killed can leave an update queued, as NoWait does.
func TestAQueuedUpdateBringsNothingBack(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		l := newLab(t)
		release, options := l.hold(), oneCopy
		check(t, errors.Join(l.Create(t.Context(), "b"), l.put("k", "1", nil)))
		l.delete("k")
		check(t, l.bucket().Remove(t.Context()))
		l.Close()
		release()
		options.NoWait, options.Keep = true, new(shortPolicy(time.Hour))
		must.Get(l.Client.Edit(t.Context(), "b", options, func(e *client.Editor) error { return e.Write(client.File{Path: "k"}, strings.NewReader("1")) }))
		l.Store = Open(l.Config)
		l.flush()
		if _, err := l.Client.Latest(t.Context(), "b"); !errors.Is(err, client.ErrUnknownVolume) {
			t.Error(err)
		}
	})
}

func TestAVolumeThatCannotBeEditedTakesNoWrite(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		l := newLab(t)
		must.Get(l.Client.PutReader(t.Context(), "b", strings.NewReader("dump"), oneCopy))
		l.want(map[string]string{"b": "dump"})
		if err := l.put("k", "x", nil); !errors.As(err, new(Refusal)) || l.Status().Writes > 0 {
			t.Error(err)
		}
	})
}

func TestAQuietBucketIsRenewedAndFreesWhatWasDeleted(t *testing.T) {
	simtest.Run(t, func(t *testing.T) {
		l := newLab(t)
		l.New.Term, l.History = 40*period, period
		check(t, errors.Join(l.Create(t.Context(), "b"), l.put("k", "1", nil)))
		l.flush()
		l.delete("k")
		l.flush()
		for _, contents := range []string{"first", "second"} {
			must.Get(l.Client.PutReader(t.Context(), "not the gateway's", strings.NewReader(contents), client.PutOptions{Keep: &client.Policy{Last: 2, Within: period}, Layout: oneCopy.Layout}))
		}
		info := func() client.VolumeInfo { return must.Get(l.Client.List(t.Context()))[0] }
		before := info()
		l.Tend(true)
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
		defer cancel()
		for now := before; now.Snapshots > 1 || now.EndSlot <= before.EndSlot; now = info() {
			if !latest.Sleep(ctx, period) {
				t.Fatalf("%+v", now)
			}
		}
		if now := info(); before.Snapshots != 2 || now.EndSlot > before.EndSlot+200 || must.Get(l.Client.List(t.Context()))[1].Snapshots != 2 {
			t.Errorf("from %+v to %+v", before, now)
		}
	})
}
