//go:build s3 && linux

package main

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/must"
)

func (l *lab) slot() uint64 {
	return must.Get(l.net.NodeStatus(l.t.Context(), "time-0")).Health.Slots
}

func (l *lab) chunkFiles() []string {
	return must.Get(filepath.Glob(filepath.Join(l.net.Dir, "storage-*/chunks/*/*/*")))
}

// stored counts the bytes of chunks on all nodes, padding aside.
func (l *lab) stored() (size int) {
	for _, path := range l.chunkFiles() {
		data, _ := os.ReadFile(path) // it may just have been freed
		size += len(data) - bytes.Count(data, []byte{0})
	}
	return size
}

// The period is long, so that a busy machine still uploads within a slot.
func TestASlotsWritesShareAnUpdateAndArriveWithinTwoSlots(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "3", "--period", "10s")
	s := l.serve()
	s.create("small")
	first := l.slot()
	for i := range 500 {
		check(t, s.put("small", fmt.Sprint("folder/", i), noise(uint64(i), 1000)))
	}
	last := l.slot()
	l.flush()
	if now, v := l.slot(), l.volume("small"); now > last+2 || v.Version > last-first+2 || v.Entries != 502 || l.stored() > 3*500*1000 {
		t.Errorf("written in slots %d to %d, and admitted by %d as version %d, in %d bytes", first, last, now, v.Version, l.stored())
	}
}

func TestABucketIsAVolume(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "3", "--keepers", "1", "--period", "2s")
	s := l.serve("--history", "2s")
	l.write("Old_Photos/2026/beach.jpg", noise(1, 100_000))
	l.run(0, "stornad", "put", "Old_Photos", "--for", "1y")
	s.want("Old_Photos", "2026/beach.jpg", noise(1, 100_000))
	check(t, s.put("Old_Photos", "2026/new.jpg", noise(2, 10)))

	s.create("freed")
	check(t, s.put("freed", "large", noise(3, 8<<20)))
	l.flush()
	full := l.stored()
	check(t, s.delete("freed", "large"))
	await(t, "the deleted object's space is free", func() bool { return l.stored() < full/10 })

	s.create("locked")
	check(t, s.put("locked", "k", []byte("first")))
	l.flush()
	l.run(0, "stornad", "keeper", "add", "locked", must.Get(l.net.NodeStatus(t.Context(), "keeper-0")).Peer.String())
	l.run(0, "stornad", "lock", "locked", "--for", "1d")
	before := asJSON[struct{ Snapshots []client.SnapshotInfo }](l.user, "stornad", "snapshots", "locked").Snapshots
	for _, contents := range []string{"garbage", "more garbage"} {
		check(t, s.put("locked", "k", []byte(contents)))
		l.flush()
	}
	check(t, s.delete("locked", "k"))
	_, err := s.DeleteBucket(t.Context(), &s3.DeleteBucketInput{Bucket: aws.String("locked")})
	wantCode(t, "deleting a locked bucket", err, "AccessDenied")
	l.flush()
	if got := l.run(0, "stornad", "get", "locked", "-", "--path", "k", "--snapshot", before[len(before)-1].ID); got != "first" || len(l.volume("locked").Keepers) != 1 {
		t.Error(got, l.volume("locked"))
	}
	await(t, "the audit passes", func() bool {
		code, _, _ := l.try("stornad", "audit", "locked", "--min-availability", "0", "--min-coverage", "0")
		return code == 0
	})
	if v := l.volume("Old_Photos"); v.Snapshots != 2 || v.Entries != 4 {
		t.Errorf("%+v", v)
	}
}

func TestWritesOutlastANetworkThatIsDown(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "1", "--period", "1s")
	s := l.serve("--staging-size", "2MiB", "--metrics", "127.0.0.1:0")
	s.create("offline")
	l.flush()
	check(t, l.net.Stop(t.Context(), "storage-0"))
	check(t, s.put("offline", "first", noise(1, 1500_000)))
	s.want("offline", "first", noise(1, 1500_000))
	wantCode(t, "an object larger than the staging", s.putInParts("offline", "huge", noise(1, 2<<20+1)), "EntityTooLarge")
	second := make(chan error)
	go func() { second <- s.put("offline", "second", noise(2, 1500_000)) }()
	await(t, "the second write waits for room", func() bool { return l.status().Waiting == 1 })

	response, err := http.Get(regexp.MustCompile(`url=(\S+)`).FindStringSubmatch(s.said())[1])
	check(t, err)
	defer response.Body.Close()
	metrics := string(must.Get(io.ReadAll(response.Body)))
	for _, line := range []string{`stornad_s3_pending_bytes{bucket="offline"} 1.5e+06`, `stornad_s3_pending_writes{bucket="offline"} 1`, "stornad_s3_waiting_writes 1"} {
		if !strings.Contains(metrics, line+"\n") {
			t.Errorf("the metrics lack %s:\n%s", line, metrics)
		}
	}
	if said := l.run(exitUnfinished, "stornad-s3", "flush", "--timeout", "1s"); !strings.Contains(said, "stay on this machine") {
		t.Error(said)
	}
	if said := l.run(0, "stornad-s3", "status"); !strings.Contains(said, "Only on this machine: 1 write, 1.50 MB") {
		t.Error(said)
	}
	check(t, l.net.Start(t.Context(), "storage-0"))
	if err := <-second; codeOf(err) == "SlowDown" {
		check(t, s.put("offline", "second", noise(2, 1500_000)))
	} else {
		check(t, err)
	}
	if code := s.stop(syscall.SIGTERM); code != 0 {
		t.Fatal("exit code", code)
	}
	s = l.recovered().serve()
	s.want("offline", "first", noise(1, 1500_000))
	s.want("offline", "second", noise(2, 1500_000))
}

// The nodes read only a sample for each update, and the volume is large enough for that to miss the damage.
func TestAnObjectIsNeverBuiltOnDamagedChunks(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "2", "--period", "2s")
	s := l.serve()
	s.create("damaged")
	check(t, s.put("damaged", "bulk", noise(1, 100<<20)))
	l.flush()
	bulk := l.chunkFiles()
	check(t, s.put("damaged", "original", noise(2, 100_000)))
	l.flush()
	spoil := func(node string) (spoilt int) {
		for _, path := range l.chunkFiles() {
			data, _ := os.ReadFile(path)
			if strings.Contains(path, node) && !slices.Contains(bulk, path) && len(data)-bytes.Count(data, []byte{0}) > 99_000 {
				check(t, os.WriteFile(path, bytes.Replace(data, data[len(data)-50_000:][:64], make([]byte, 64), 1), 0o600))
				spoilt++
			}
		}
		return spoilt
	}
	if spoil("storage-0") != 1 {
		t.Fatal("the object's chunk was not found")
	}
	check(t, s.put("damaged", "copy", noise(2, 100_000)))
	l.flush()
	// That update has mended the first node's chunk, so the second's can go.
	spoil("storage-1")
	s = l.recovered().serve()
	s.want("damaged", "copy", noise(2, 100_000))

	spoil("storage-0")
	s = l.recovered().serve()
	_, err := s.get("damaged", "copy")
	wantCode(t, "an object that is lost", err, "InternalError")
}
