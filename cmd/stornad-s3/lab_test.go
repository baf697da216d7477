//go:build s3 && linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	static "github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/testnet"
)

const access, secret = "tester", "a secret/with+signs"

// binaries is the folder of both programs, built as a user would. Go's own sources serve as real files.
var binaries, goroot string

func TestMain(m *testing.M) {
	binaries = must.Get(os.MkdirTemp("", "binaries"))
	defer os.RemoveAll(binaries)
	if out, err := exec.Command("go", "build", "-o", binaries, "../stornad", ".").CombinedOutput(); err != nil {
		panic(string(out))
	}
	goroot = strings.TrimSpace(string(must.Get(exec.Command("go", "env", "GOROOT").Output())))
	// No tool may look for credentials or settings anywhere else.
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); regexp.MustCompile(`(?i)^(AWS|RCLONE|RESTIC|STORNAD|XDG)_|_proxy$`).MatchString(name) {
			_ = os.Unsetenv(name)
		}
	}
	for name, value := range map[string]string{"AWS_EC2_METADATA_DISABLED": "true", "AWS_PAGER": "", "HOME": binaries, "PATH": binaries + ":/usr/bin:/bin"} {
		_ = os.Setenv(name, value)
	}
	m.Run()
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func bounded(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), 20*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !done(); latest.Sleep(t.Context(), 100*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

// A user has a home, and a folder to work in.
type user struct {
	t         testing.TB
	dir, home string
	env       []string
}

func (u user) path(name string) string { return filepath.Join(u.dir, name) }

func (u user) command(line ...string) *exec.Cmd {
	cmd := exec.CommandContext(bounded(u.t), line[0], line[1:]...)
	cmd.Dir, cmd.Env = u.dir, append(append(os.Environ(), "STORNAD_HOME="+u.home, "HOME="+u.dir), u.env...)
	return cmd
}

func (u user) try(line ...string) (code int, stdout, stderr string) {
	var out, errs bytes.Buffer
	cmd := u.command(line...)
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		u.t.Fatal(err)
	}
	return cmd.ProcessState.ExitCode(), out.String(), errs.String()
}

func (u user) run(want int, line ...string) string {
	u.t.Helper()
	code, stdout, stderr := u.try(line...)
	if code != want {
		u.t.Fatalf("%s: exit code %d, want %d\n%s%s", strings.Join(line, " "), code, want, stdout, stderr)
	}
	if want != 0 {
		return stdout + stderr
	}
	return stdout
}

func asJSON[T any](u user, line ...string) (value T) {
	u.t.Helper()
	check(u.t, json.Unmarshal([]byte(u.run(0, append(line, "--json")...)), &value))
	return value
}

func (u user) status() report { return asJSON[report](u, "stornad-s3", "status") }

func (u user) flush() { u.t.Helper(); u.run(0, "stornad-s3", "flush") }

func (u user) volume(name string) client.VolumeInfo {
	u.t.Helper()
	for _, v := range asJSON[[]client.VolumeInfo](u, "stornad", "ls") {
		if v.Name == name {
			return v
		}
	}
	u.t.Fatal("there is no volume", name)
	return client.VolumeInfo{}
}

// A lab is a network of real processes, with an owner.
type lab struct {
	user
	net *testnet.Net
}

func newLab(t testing.TB, flags ...string) *lab {
	dir := t.TempDir()
	l := &lab{user: user{t: t, dir: dir, home: filepath.Join(dir, "home"), env: []string{accessVariable + "=" + access, secretVariable + "=" + secret}}}
	l.run(0, append([]string{"stornad", "testnet", "up", "--dir", "net"}, flags...)...)
	l.net = must.Get(testnet.Open(l.path("net")))
	l.net.Binary = filepath.Join(binaries, "stornad")
	t.Cleanup(func() { check(t, l.net.Down(context.Background())) })
	l.run(0, "stornad", "init", "--network", l.net.NetworkFile())
	l.run(0, "stornad", "key", "export", "-o", "owner.key")
	return l
}

// recovered returns the owner in a new home, made from the key alone.
func (l *lab) recovered() user {
	u := l.user
	u.home = filepath.Join(l.t.TempDir(), "home")
	u.run(0, "stornad", "init", "--network", l.net.NetworkFile(), "--key", "owner.key")
	return u
}

// A server is a running gateway, and a client of it that does not try again.
type server struct {
	*s3.Client
	t        testing.TB
	cmd      *exec.Cmd
	url, log string
	greeting *bufio.Reader
}

func sdkFor(url string) *s3.Client {
	return s3.NewFromConfig(aws.Config{
		Region: defaults.Region, Credentials: static.NewStaticCredentialsProvider(access, secret, ""), BaseEndpoint: &url, RetryMaxAttempts: 1,
		// These are what LoadDefaultConfig sets.
		RequestChecksumCalculation: aws.RequestChecksumCalculationWhenSupported, ResponseChecksumValidation: aws.ResponseChecksumValidationWhenSupported,
	}, func(o *s3.Options) { o.DisableLogOutputChecksumValidationSkipped = true })
}

func (u user) serve(flags ...string) *server {
	u.t.Helper()
	log := must.Get(os.CreateTemp(u.dir, "gateway-*.log"))
	defer log.Close()
	s := &server{t: u.t, cmd: u.command(append([]string{"stornad-s3", "--listen", "127.0.0.1:0"}, flags...)...), log: log.Name()}
	s.cmd.Stderr, s.greeting = log, bufio.NewReader(must.Get(s.cmd.StdoutPipe()))
	check(u.t, s.cmd.Start())
	u.t.Cleanup(func() {
		s.stop(syscall.SIGKILL)
		if said := s.said(); strings.Contains(said, "goroutine ") || u.t.Failed() && said != "" {
			u.t.Errorf("the gateway's log:\n%s", said[max(0, len(said)-3000):])
		}
	})
	first, err := s.greeting.ReadString('\n')
	check(u.t, err)
	s.url = strings.TrimSuffix(strings.TrimPrefix(first, "Answering S3 at "), ".\n")
	s.Client = sdkFor(s.url)
	return s
}

func (s *server) said() string { return string(must.Get(os.ReadFile(s.log))) }

func (s *server) stop(signal syscall.Signal) (code int) {
	_ = s.cmd.Process.Signal(signal)
	_ = s.cmd.Wait()
	return s.cmd.ProcessState.ExitCode()
}

func (s *server) create(bucket string) {
	s.t.Helper()
	_, err := s.CreateBucket(s.t.Context(), &s3.CreateBucketInput{Bucket: &bucket})
	check(s.t, err)
}

func (s *server) put(bucket, key string, contents []byte) error {
	_, err := s.PutObject(s.t.Context(), &s3.PutObjectInput{Bucket: &bucket, Key: &key, Body: bytes.NewReader(contents)})
	return err
}

func (s *server) get(bucket, key string) ([]byte, error) {
	out, err := s.GetObject(s.t.Context(), &s3.GetObjectInput{Bucket: &bucket, Key: &key})
	if err != nil {
		return nil, err
	}
	defer out.Body.Close()
	return io.ReadAll(out.Body)
}

func (s *server) delete(bucket, key string) error {
	_, err := s.DeleteObject(s.t.Context(), &s3.DeleteObjectInput{Bucket: &bucket, Key: &key})
	return err
}

func (s *server) want(bucket, key string, contents []byte) {
	s.t.Helper()
	if got, err := s.get(bucket, key); err != nil || !bytes.Equal(got, contents) {
		s.t.Fatalf("%q has %d bytes, and should have %d others: %v", key, len(got), len(contents), err)
	}
}

func codeOf(err error) string {
	if api, ok := errors.AsType[smithy.APIError](err); ok {
		return api.ErrorCode()
	} else if err != nil {
		return err.Error()
	}
	return ""
}

func wantCode(t testing.TB, what string, err error, code string) {
	t.Helper()
	if codeOf(err) != code {
		t.Errorf("%s: want %q, got %v", what, code, err)
	}
}

func stream(seed uint64, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16), byte(seed >> 24)}), size)
}

func noise(seed uint64, size int) []byte {
	data := make([]byte, size)
	must.Get(io.ReadFull(stream(seed, int64(size)), data))
	return data
}

func (u user) write(name string, contents []byte) {
	check(u.t, os.MkdirAll(filepath.Dir(u.path(name)), 0o755))
	check(u.t, os.WriteFile(u.path(name), contents, 0o644))
}
