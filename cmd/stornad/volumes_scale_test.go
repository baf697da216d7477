//go:build scale && linux

package main

import (
	"bytes"
	"errors"
	"fmt"
	"go/build"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
)

// newRestic makes a repository in the lab, and returns what runs restic on it.
func newRestic(b *testing.B, l *lab, name string) func(args ...string) cost {
	restic := func(args ...string) cost {
		cmd := exec.Command("restic", append([]string{"--repo", l.path(name), "--cache-dir", l.path("restic-cache")}, args...)...)
		cmd.Env = append(os.Environ(), "RESTIC_PASSWORD=benchmark")
		return measure(b, cmd)
	}
	restic("init", "--repository-version", "2")
	return restic
}

// awaitAdmission also waits until the proofs of that slot are out of the way.
func awaitAdmission(b *testing.B, l *lab, volume string) {
	l.run(0, "receipt", volume, "-o", filepath.Join(b.TempDir(), "receipt"))
	await(b, "the proofs are done", func() bool {
		since := time.Since(l.node("storage-0").Health.HeadTime)
		return since > time.Second && since < 5*time.Second
	})
}

// The period is long, as on a real network, so the wait for a slot is left out of the put.
func BenchmarkAgainstRestic(b *testing.B) {
	l := newLab(b, "--storage", "6", "--period", "20s")
	source, restic := writeNoise(b, l.path("source"), 1, 1<<30), newRestic(b, l, "repo")
	backup, restore := restic("backup", source), restic("restore", "latest", "--target", l.path("restored"))
	check(b, errors.Join(os.RemoveAll(l.path("restored")), os.RemoveAll(l.path("repo"))))
	put := measure(b, l.command("put", source, "--no-wait"))
	awaitAdmission(b, l, "source")
	get := measure(b, l.command("get", "source", l.path("out")))
	for name, c := range map[string]cost{"backup": backup, "restore": restore, "put": put, "get": get} {
		c.report(b, name)
		b.ReportMetric(c.cpu, name+"-cpu-s")
	}
	b.ReportMetric(backup.seconds/put.seconds, "put-x")
	b.ReportMetric(restore.seconds/get.seconds, "get-x")
}

// filesIn returns the bytes in a folder's files, and their paths.
func filesIn(b *testing.B, dir string) (size float64, paths []string) {
	check(b, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			size, paths = size+float64(must.Get(entry.Info()).Size()), append(paths, path)
		}
		return err
	}))
	return size, paths
}

// uploadedBy returns the bytes that a put sends, parity aside.
func uploadedBy(l *lab, args ...string) float64 {
	result := asJSON[client.PutResult](l.shell, 0, append([]string{"put"}, args...)...)
	return float64(result.Uploaded) * float64(result.Data) / float64(result.Data+result.Parity)
}

func BenchmarkGoDistribution(b *testing.B) {
	l := newLab(b, "--storage", "6", "--period", "10s")
	tree, restic := filepath.Join(l.path("source"), "go"), newRestic(b, l, "repo")
	writeNoise(b, filepath.Join(l.path("source"), "large"), 1, 2<<30)
	check(b, os.CopyFS(tree, os.DirFS(build.Default.GOROOT)))
	restic("backup", tree)
	stored, _ := filesIn(b, l.path("repo"))
	uploaded := uploadedBy(l, tree, "--no-wait")
	_, paths := filesIn(b, tree)
	paths = slices.DeleteFunc(paths, func(path string) bool { return filepath.Ext(path) != ".go" })
	for _, at := range rand.New(rand.NewPCG(1, 1)).Perm(len(paths))[:150] {
		lines := bytes.SplitAfter(must.Get(os.ReadFile(paths[at])), []byte("\n"))
		check(b, os.WriteFile(paths[at], bytes.Join(slices.Insert(lines, len(lines)/2, []byte("// edited\n")), nil), 0o644))
	}
	edited := time.Now()
	restic("backup", tree)
	grown, _ := filesIn(b, l.path("repo"))
	edits := uploadedBy(l, tree, "--no-wait")
	for name, value := range map[string]float64{"tree-MB": uploaded / 1e6, "restic-tree-MB": stored / 1e6, "tree-x": uploaded / stored, "edits-MB": edits / 1e6, "restic-edits-MB": (grown - stored) / 1e6, "edits-x": edits / (grown - stored)} {
		b.ReportMetric(value, name)
	}
	l.run(0, "rm", "go")

	restic("backup", l.path("source"))
	// A file is read each time until it has been at rest for two minutes.
	latest.Sleep(b.Context(), time.Until(edited.Add(2*time.Minute)))
	l.run(0, "put", l.path("source"), "--no-wait")
	var ours, theirs []float64
	for range 3 {
		awaitAdmission(b, l, "source")
		ours, theirs = append(ours, measure(b, l.command("put", l.path("source"))).seconds), append(theirs, restic("backup", l.path("source")).seconds)
	}
	slices.Sort(ours)
	slices.Sort(theirs)
	b.ReportMetric(ours[1], "unchanged-s")
	b.ReportMetric(theirs[1], "restic-unchanged-s")
	b.ReportMetric(theirs[1]/ours[1], "unchanged-x")
	b.ReportMetric(0, "ns/op")
}

func BenchmarkTenGiB(b *testing.B) {
	l := newLab(b, "--storage", "6", "--period", "20s")
	measure(b, l.command("put", writeNoise(b, l.path("source"), 1, 10<<30))).report(b, "put")
	check(b, os.Remove(l.path("source")))
	measure(b, l.command("get", "source", l.path("out"))).report(b, "get")
}

// Every file is different, and too long to lie in its folder's list.
func BenchmarkAMillionFiles(b *testing.B) {
	l := newLab(b, "--storage", "6", "--period", "30s")
	name := func(i int) string { return fmt.Sprint(i/1000, "/", i) }
	for i := range 1_000_000 {
		writeNoise(b, filepath.Join(l.path("source"), name(i)), uint64(i), 500)
	}
	measure(b, l.command("put", l.path("source"), "--no-wait")).report(b, "put")
	writeNoise(b, filepath.Join(l.path("source"), name(500_000)), 1<<23, 500)
	measure(b, l.command("put", l.path("source"), "--no-wait", "--keep-last", "1")).report(b, "update")
	check(b, os.RemoveAll(l.path("source")))
	measure(b, l.command("get", "source", l.path("out"))).report(b, "get")
	wantNoise(b, filepath.Join(l.path("out"), name(500_000)), 1<<23, 500)

	secret := must.Get(node.Load(filepath.Join(l.home, "owner.key"), client.ParseSecret))
	fresh := must.Get(client.New(client.Config{Network: must.Get(p2p.LoadNetwork(l.net.NetworkFile())), Secret: &secret, Dir: b.TempDir()}))
	defer fresh.Close()
	must.Get(fresh.Get(b.Context(), "source", l.path("one"), client.GetOptions{Path: name(123_456)}))
	wantNoise(b, l.path("one"), 123_456, 500)
	_, received := fresh.Traffic()
	b.ReportMetric(float64(received)/1e6, "one-file-MB")
}
