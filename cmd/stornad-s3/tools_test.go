//go:build s3 && linux

package main

import (
	"bytes"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
)

// recipe returns the commands under a heading of the manual, for a gateway at this address.
func recipe(t *testing.T, heading, url string) string {
	block := regexp.MustCompile("(?s)\n### " + heading + "\n.*?```sh\n(.*?)```").FindSubmatch(must.Get(os.ReadFile("../../docs/s3.md")))
	if block == nil {
		t.Fatal("the manual has no recipe for", heading)
	}
	return strings.ReplaceAll(string(block[1]), defaults.URL, url)
}

func TestTheManualsRecipes(t *testing.T) {
	t.Parallel()
	l := newLab(t, "--storage", "3", "--period", "2s")
	l.env = nil
	s := l.serve()
	var printed strings.Builder
	for !strings.HasSuffix(printed.String(), "rclone lsd stornad:\n") {
		printed.WriteString(must.Get(s.greeting.ReadString('\n')))
	}
	_, instructions, _ := strings.Cut(printed.String(), "\n\n")
	if setup := l.run(0, "stornad-s3", "setup"); setup != instructions {
		t.Fatalf("the first start printed\n%s\nand setup\n%s", instructions, setup)
	}
	l.env = []string{"RESTIC_PASSWORD=password"}
	if listed := l.run(0, "sh", "-ec", instructions); !strings.Contains(listed, " backups\n") || !strings.Contains(listed, " files\n") {
		t.Fatal(listed)
	}

	check(t, os.CopyFS(l.path("photos/net"), os.DirFS(filepath.Join(goroot, "src/net/http"))))
	for name, size := range map[string]int{"beach.jpg": 1000, "film.mp4": 21 << 20, "a b+c%20é&<>.txt": 1, "empty": 0, "tab\tin name": 5} {
		l.write("photos/"+name, noise(uint64(size), size))
	}
	follow := func(heading string) string {
		t.Helper()
		return l.run(0, "bash", "-ec", recipe(t, "Every tool", s.url)+recipe(t, heading, s.url))
	}
	same := func(restored string) {
		t.Helper()
		l.run(0, "diff", "-r", "photos", restored)
	}

	follow("restic")
	check(t, treediff.Compare(l.path("photos"), l.path("from-restic/photos")))
	follow("rclone")
	lines := strings.Fields(follow("The aws CLI"))
	same("from-aws")
	presigned, err := http.Get(lines[len(lines)-1])
	check(t, err)
	defer presigned.Body.Close()
	if got := must.Get(io.ReadAll(presigned.Body)); !bytes.Equal(got, noise(1000, 1000)) {
		t.Errorf("%s: %.300s", presigned.Status, got)
	}

	// All of it again from the network alone, after changes that make restic prune and the others delete.
	check(t, os.RemoveAll(l.path("photos/net/internal")))
	l.write("photos/film.mp4", noise(7, 17<<20))
	script := func(lines string) {
		t.Helper()
		l.run(0, "bash", "-ec", recipe(t, "Every tool", s.url)+strings.ReplaceAll(lines, "URL", s.url))
	}
	l.flush()
	script(`restic -r s3:URL/archive backup photos; restic -r s3:URL/archive forget --keep-last 1 --prune --max-unused 0
		rclone sync photos stornad:mirror --s3-upload-cutoff 5M; aws --endpoint-url URL s3 sync --delete photos s3://photos
		aws --endpoint-url URL s3 cp s3://photos/film.mp4 s3://files/copy.mp4`)
	if code := s.stop(syscall.SIGTERM); code != 0 || l.status().Writes > 0 {
		t.Fatal("SIGTERM did not flush: exit code", code)
	}
	l.user = l.recovered()
	s = l.serve()
	script(`restic --no-cache -r s3:URL/archive check --read-data; restic -r s3:URL/archive restore latest --target again
		rclone config update stornad endpoint URL; rclone check photos stornad:mirror; rclone check --download photos stornad:photos
		aws --endpoint-url URL s3 cp s3://files/copy.mp4 - | cmp - photos/film.mp4`)
	check(t, treediff.Compare(l.path("photos"), l.path("again/photos")))
	l.run(0, "stornad", "get", "photos", "by-get")
	same("by-get")
}
