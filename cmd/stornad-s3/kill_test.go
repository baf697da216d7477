//go:build s3 && linux

package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
)

// A state is a key's contents, by their seed and size. A size of -1 is no object.
type state struct {
	seed uint64
	size int
}

var absent = state{size: -1}

// A writer has keys of its own. Each holds the last write that was acknowledged, or a later one that was cut off.
type writer struct {
	name     string
	random   *rand.Rand
	possible map[string][]state
}

func (w *writer) write(s *server) error {
	key, next := fmt.Sprintf("%s/%d%s", w.name, w.random.IntN(12), []string{"", "", "/below", "/"}[w.random.IntN(4)]), state{seed: w.random.Uint64()}
	if w.possible[key] == nil {
		w.possible[key] = []state{absent}
	}
	var err error
	switch kind := w.random.IntN(100); {
	case kind < 15:
		next, err = absent, s.delete("kills", key)
	case kind < 17:
		next.size = 5<<20 + w.random.IntN(100_000)
		err = s.putInParts("kills", key, noise(next.seed, next.size))
	default:
		next.size = w.random.IntN([]int{100, 10_000, 10_000, 300_000}[w.random.IntN(4)])
		err = s.put("kills", key, noise(next.seed, next.size))
	}
	if w.possible[key] = append(w.possible[key], next); err == nil {
		w.possible[key] = []state{next}
	}
	return err
}

func (s *server) putInParts(bucket, key string, contents []byte) error {
	ctx := s.t.Context()
	upload, err := s.CreateMultipartUpload(ctx, &s3.CreateMultipartUploadInput{Bucket: &bucket, Key: &key})
	if err != nil {
		return err
	}
	var parts []types.CompletedPart
	for part := range slices.Chunk(contents, 5<<20) {
		number := aws.Int32(int32(len(parts) + 1))
		sent, err := s.UploadPart(ctx, &s3.UploadPartInput{Bucket: &bucket, Key: &key, UploadId: upload.UploadId, PartNumber: number, Body: bytes.NewReader(part)})
		if err != nil {
			return err
		}
		parts = append(parts, types.CompletedPart{PartNumber: number, ETag: sent.ETag})
	}
	_, err = s.CompleteMultipartUpload(ctx, &s3.CompleteMultipartUploadInput{Bucket: &bucket, Key: &key, UploadId: upload.UploadId, MultipartUpload: &types.CompletedMultipartUpload{Parts: parts}})
	return err
}

// verify also settles each key: what has been read must stay.
func (w *writer) verify(s *server) (present int) {
	for key, possible := range w.possible {
		got, err := s.get("kills", key)
		at := slices.IndexFunc(possible, func(p state) bool {
			return p == absent && codeOf(err) == "NoSuchKey" || err == nil && p.size == len(got) && bytes.Equal(got, noise(p.seed, p.size))
		})
		if at < 0 {
			s.t.Errorf("%q has %d bytes (%v), and should be one of %v", key, len(got), err, possible)
		} else if w.possible[key] = possible[at : at+1]; err == nil {
			present++
		}
	}
	return present
}

func TestFiftyKillsLoseNoAcknowledgedObject(t *testing.T) {
	t.Parallel()
	l, random := newLab(t, "--storage", "3", "--period", "1s"), rand.New(rand.NewPCG(1, 1))
	var writers []*writer
	for i := range 4 {
		writers = append(writers, &writer{fmt.Sprint("writer", i), rand.New(rand.NewPCG(2, uint64(i))), map[string][]state{}})
	}
	verify := func(s *server) int {
		var all sync.WaitGroup
		var present atomic.Int64
		for _, w := range writers {
			all.Go(func() { present.Add(int64(w.verify(s))) })
		}
		if all.Wait(); t.Failed() {
			t.FailNow()
		}
		return int(present.Load())
	}
	s := l.serve("--history", "0")
	s.create("kills")
	var acknowledged atomic.Int64
	for range 50 {
		var all sync.WaitGroup
		var killed atomic.Bool
		before := acknowledged.Load()
		for _, w := range writers {
			all.Go(func() {
				err := w.write(s)
				for ; err == nil; err = w.write(s) {
					acknowledged.Add(1)
					latest.Sleep(t.Context(), 20*time.Millisecond) // bounds the load
				}
				if !killed.Load() {
					t.Error(err)
				}
			})
		}
		// The kill falls anywhere in an update: its upload, its wait for a slot, or the dropping of its log.
		await(t, "some writes are acknowledged", func() bool { return acknowledged.Load() > before+4 || t.Failed() })
		latest.Sleep(t.Context(), time.Duration(random.IntN(1500))*time.Millisecond)
		killed.Store(true)
		s.stop(syscall.SIGKILL)
		all.Wait()
		s = l.serve()
		verify(s)
	}
	s.stop(syscall.SIGKILL)
	l.flush()
	if left := l.status(); left.Running || left.Writes > 0 {
		t.Errorf("%+v", left)
	}
	s = l.recovered().serve()
	present, listed := verify(s), must.Get(s.ListObjectsV2(t.Context(), &s3.ListObjectsV2Input{Bucket: aws.String("kills")}))
	if t.Logf("%d writes were acknowledged, in %d versions", acknowledged.Load(), l.volume("kills").Version); present == 0 || len(listed.Contents) != present {
		t.Errorf("%d objects are listed, and %d can be read", len(listed.Contents), present)
	}
	l.run(0, "stornad", "check", "kills", "--read-data")
}
