//go:build s3 && scale && linux

package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/backend/meta"
	"github.com/versity/versitygw/backend/posix"
	"github.com/versity/versitygw/s3api"
	"github.com/versity/versitygw/s3api/middlewares"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/parallel"
)

// These measure real processes. Run each once, with -benchtime 1x, on an idle machine.

// The baseline is versitygw on its own posix backend, in a process of its own.
func init() {
	dir := os.Getenv("POSIX_BACKEND")
	if dir == "" {
		return
	}
	probe := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	address := probe.Addr().String()
	_ = probe.Close()
	server := must.Get(s3api.New(must.Get(posix.New(dir, meta.XattrMeta{}, posix.PosixOpts{NewDirPerm: 0o755})), middlewares.RootUserConfig{Access: access, Secret: secret}, defaults.Region,
		auth.NewIAMServiceSingle(auth.Account{}), nil, nil, nil, nil,
		s3api.WithQuiet(), s3api.WithKeepAlive(), s3api.WithConcurrencyLimiter(1024, 256), s3api.WithOnListen(func() { fmt.Println("http://" + address) })))
	panic(server.ServeMultiPort([]string{address}))
}

func (l *lab) servePosix() *server {
	check(l.t, os.Mkdir(l.path("posix"), 0o755))
	s := &server{t: l.t, cmd: exec.Command(must.Get(os.Executable()))}
	s.cmd.Env = append(os.Environ(), "POSIX_BACKEND="+l.path("posix"))
	out := bufio.NewReader(must.Get(s.cmd.StdoutPipe()))
	check(l.t, s.cmd.Start())
	l.t.Cleanup(func() { s.stop(syscall.SIGKILL) })
	for !strings.HasPrefix(s.url, "http://") {
		s.url = strings.TrimSpace(must.Get(out.ReadString('\n')))
	}
	s.Client = sdkFor(s.url)
	return s
}

func (s *server) peakMegabytes() float64 {
	peak := regexp.MustCompile(`VmHWM:\s+(\d+)`).FindSubmatch(must.Get(os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))))
	return must.Get(strconv.ParseFloat(string(peak[1]), 64)) * 1024 / 1e6
}

var (
	lean   = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}
	signer = v4.NewSigner()
)

// request is far cheaper than the SDK's, so that the client, which shares the cores, hides little of the difference.
func (s *server) request(method, path string, body io.Reader, size int64, reply io.Writer) error {
	request := must.Get(http.NewRequest(method, s.url+path, body))
	request.ContentLength = size
	request.Header.Set("X-Amz-Content-Sha256", "UNSIGNED-PAYLOAD")
	check(s.t, signer.SignHTTP(s.t.Context(), aws.Credentials{AccessKeyID: access, SecretAccessKey: secret}, request, "UNSIGNED-PAYLOAD", "s3", defaults.Region, time.Now()))
	response, err := lean.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", response.Status, must.Get(io.ReadAll(response.Body)))
	}
	_, err = io.CopyBuffer(struct{ io.Writer }{reply}, response.Body, make([]byte, max(min(response.ContentLength, 1<<20), 512)))
	return err
}

func seconds(work func()) float64 {
	syscall.Sync() // so that nobody pays for earlier writes
	began := time.Now()
	work()
	return time.Since(began).Seconds()
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// fill returns the writes a second.
func (s *server) fill(count, writers, size int, key func(int) string) float64 {
	return float64(count) / seconds(func() {
		check(s.t, parallel.First(parallel.Try(count, writers, func(i int) error {
			return s.request("PUT", "/bench/"+key(i), bytes.NewReader(noise(uint64(i)+uint64(len(key(i)))<<24, size)), int64(size), io.Discard)
		})))
	})
}

// Updates go to the six nodes meanwhile, on the same cores.
func BenchmarkSmallWrites(b *testing.B) {
	l := newLab(b, "--storage", "6", "--period", "5s")
	own, baseline := l.serve(), l.servePosix()
	own.create("bench")
	baseline.create("bench")
	for _, writers := range []int{1, 16} {
		var rates [2][]float64
		for round := range 3 {
			key := func(i int) string { return fmt.Sprintf("%s/%d/%d", strings.Repeat("r", 1+round+writers), i%100, i) }
			rates[0] = append(rates[0], own.fill(5000+2500*writers, writers, 4096, key))
			l.flush()
			rates[1] = append(rates[1], baseline.fill(5000+2500*writers, writers, 4096, key))
		}
		b.ReportMetric(median(rates[0]), fmt.Sprint(writers, "-writers/s"))
		b.ReportMetric(median(rates[1]), fmt.Sprint(writers, "-posix/s"))
		b.ReportMetric(median(rates[0])/median(rates[1]), fmt.Sprint(writers, "-x"))
	}
	b.ReportMetric(own.peakMegabytes(), "peak-MB")
	b.ReportMetric(0, "ns/op")
}

// Half of the million are in one folder, and half in a thousand. Each page is read once, by a gateway in a new home.
func BenchmarkListing(b *testing.B) {
	const half = 500_000
	l := newLab(b, "--storage", "6", "--period", "5s")
	own, baseline := l.serve(), l.servePosix()
	keys := map[string]func(int) string{
		"flat":   func(i int) string { return fmt.Sprintf("flat/%07d", i) },
		"nested": func(i int) string { return fmt.Sprintf("nested/%03d/%07d", i/500, i) },
	}
	own.create("bench")
	baseline.create("bench")
	for _, key := range keys {
		own.fill(half, 32, 10, key)
		// The baseline's objects are files with an attribute, which is quicker to make than to send.
		check(b, parallel.First(parallel.Try(half, 0, func(i int) error {
			path := l.path("posix/bench/" + key(i))
			return errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, nil, 0o644), syscall.Setxattr(path, "user.etag", []byte(`"d41d8cd98f00b204e9800998ecf8427e"`), 0))
		})))
	}
	l.flush()
	b.ReportMetric(own.peakMegabytes(), "filling-MB")
	own.stop(syscall.SIGTERM)
	own = l.recovered().serve()
	for shape, key := range keys {
		var took [2][]float64
		for at := 1000; at < half; at += half / 11 {
			for side, s := range []*server{own, baseline} {
				var page bytes.Buffer
				took[side] = append(took[side], 1000*seconds(func() { check(b, s.request("GET", "/bench?list-type=2&start-after="+key(at), nil, 0, &page)) }))
				if bytes.Count(page.Bytes(), []byte("<Key>")) != 1000 || !bytes.Contains(page.Bytes(), []byte("<Key>"+key(at+1000))) {
					b.Fatalf("%.500s", &page)
				}
			}
		}
		b.ReportMetric(median(took[0]), shape+"-ms")
		b.ReportMetric(median(took[1]), shape+"-posix-ms")
		b.ReportMetric(median(took[1])/median(took[0]), shape+"-x")
	}
	listed := 0
	b.ReportMetric(seconds(func() {
		for pages := s3.NewListObjectsV2Paginator(own, &s3.ListObjectsV2Input{Bucket: aws.String("bench")}); pages.HasMorePages(); {
			listed += len(must.Get(pages.NextPage(b.Context())).Contents)
		}
	}), "all-s")
	if listed != 2*half {
		b.Fatal(listed)
	}
	b.ReportMetric(own.peakMegabytes(), "listing-MB")
	b.ReportMetric(0, "ns/op")
}

// Both sides move 1 GiB from a file and to a file. The wait for a slot is left out of both.
func BenchmarkLargeObjects(b *testing.B) {
	const size = 1 << 30
	l := newLab(b, "--storage", "6", "--period", "12s")
	s := l.serve()
	queued := func() bool {
		return len(must.Get(filepath.Glob(filepath.Join(l.net.Home("time-0"), "time", "pending", "baf*")))) > 0
	}
	took := map[string][]float64{}
	for round := range 3 {
		name, source := fmt.Sprint("round", round), must.Get(os.Create(l.path("source")))
		must.Get(io.Copy(source, stream(uint64(round), size)))
		s.create(name)
		l.flush()
		measure := func(what string, work func()) { took[what] = append(took[what], seconds(work)) }

		measure("put", func() { l.run(0, "stornad", "put", "source", "--name", "plain-"+name, "--no-wait") })
		await(b, "the put is admitted", func() bool { return !queued() })
		measure("acknowledged", func() {
			check(b, s.request("PUT", "/"+name+"/large", io.NewSectionReader(source, 0, size), size, io.Discard))
		})
		measure("sent", func() { await(b, "the update is queued", queued) })
		l.flush()

		measure("get", func() { l.run(0, "stornad", "get", "plain-"+name, "by-get") })
		l.run(0, "sh", "-c", "cmp source by-get && rm by-get")
		measure("read", func() {
			out := must.Get(os.Create(l.path("by-s3")))
			check(b, errors.Join(s.request("GET", "/"+name+"/large", nil, 0, out), out.Sync(), out.Close()))
		})
		l.run(0, "sh", "-c", "cmp source by-s3 && rm by-s3")
		check(b, source.Close())
	}
	for what, all := range took {
		b.ReportMetric(median(all), what+"-s")
	}
	b.ReportMetric(median(took["put"])/median(took["acknowledged"]), "acknowledged-x")
	b.ReportMetric(median(took["put"])/(median(took["acknowledged"])+median(took["sent"])), "through-x")
	b.ReportMetric(median(took["get"])/median(took["read"]), "read-x")
	b.ReportMetric(s.peakMegabytes(), "peak-MB")
	b.ReportMetric(0, "ns/op")
}
