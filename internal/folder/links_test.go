//go:build linux || darwin

package folder

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/internal/plumbing/treediff"
	"github.com/storna/storna/internal/volume/snapshot"
)

func namesOf(path string) uint64 { return statusOf(must.Get(os.Lstat(path))).names }

func linkedTree(t *testing.T) string {
	dir := folderOf(t, "a/first", "b/other")
	check(t, errors.Join(os.Link(dir+"/a/first", dir+"/b/second"), os.Link(dir+"/a/first", dir+"/third"), os.Link(dir+"/b/other", dir+"/z")))
	return dir
}

func TestHardLinksAreReadOnceAndComeBack(t *testing.T) {
	r, out := newRoutine(t, linkedTree(t)), t.TempDir()+"/out"
	check(t, os.Chmod(r.Path+"/third", 0o444))
	r.wantRead("a/first", "b/other")
	r.wantRead()
	restored := must.Get(r.restore(Destination{Path: out, Warn: func(w string) { t.Error(w) }}))
	if check(t, treediff.CompareFully(r.Path, out)); restored.Files != 5 || restored.Bytes != r.root.Size || namesOf(out+"/third") != 3 {
		t.Errorf("%+v", restored)
	}
	if volumeOf(t, out).root.Sum() != r.root.Sum() {
		t.Error("a copy of the source gives another snapshot")
	}
	if survey := must.Get(r.Survey(t.Context())); survey.Size != r.root.Size || survey.Bytes != uint64(len(body("a/first")+body("b/other"))) {
		t.Errorf("%+v", survey)
	}
	for _, path := range []string{"b", "third"} {
		part, out := *r.volume, t.TempDir()+"/out"
		part.root = r.find(path)
		if must.Get(part.restore(Destination{Path: out})); path == "b" {
			out += "/second"
		}
		if namesOf(out) != 1 || textOf(out) != body("a/first") {
			t.Errorf("%s alone is no plain file", path)
		}
	}
}

func TestHardLinksReachIntoLockedFolders(t *testing.T) {
	v, out := volumeOf(t, linkedTree(t)), t.TempDir()+"/out"
	t.Cleanup(func() { durable.RemoveAll(out) })
	v.edit("a", func(e *snapshot.Entry) { e.Mode = 0 })
	if must.Get(v.restore(Destination{Path: out})); namesOf(out+"/third") != 3 {
		t.Error("the links were not made")
	}
}

func TestOnlyEqualFilesAreLinked(t *testing.T) {
	v, out := volumeOf(t, linkedTree(t)), t.TempDir()+"/out"
	v.edit("z", func(e *snapshot.Entry) { e.HardLink = v.find("third").HardLink })
	v.edit("a/first", func(e *snapshot.Entry) { e.Kind, e.Target, e.Size, e.Pieces = snapshot.Link, []byte("../z"), 0, nil })
	must.Get(v.restore(Destination{Path: out}))
	if textOf(out+"/z") != body("b/other") || namesOf(out+"/z") != 1 || textOf(out+"/third") != body("a/first") || namesOf(out+"/third") != 2 {
		t.Error("files were linked that differ")
	}
}

func TestAFileThatCannotBeLinkedIsCopied(t *testing.T) {
	v, dir := volumeOf(t, linkedTree(t)), t.TempDir()
	anchor := anchorOf(&snapshot.Node{Depth: 1, Entry: v.find("third")})
	// No system links a folder.
	v.meanwhile = func() { _ = os.Mkdir(dir+"/"+must.Get(os.ReadDir(dir))[0].Name()+"/"+stageAnchors+"/"+anchor, 0o700) }
	var warnings []string
	must.Get(v.restore(Destination{Path: dir + "/out", Warn: func(w string) { warnings = append(warnings, w) }}))
	if textOf(dir+"/out/b/second") != body("a/first") || namesOf(dir+"/out/third") != 2 || len(warnings) != 1 || !strings.Contains(warnings[0], "out/b/second") {
		t.Errorf("%q", warnings)
	}
}

func TestEveryNameOfALostFileIsNamed(t *testing.T) {
	dir := folderOf(t, "a-lost")
	check(t, os.Link(dir+"/a-lost", dir+"/b"))
	restored := must.Get(volumeOf(t, dir).restore(Destination{Path: t.TempDir(), KeepGoing: true}))
	if !slices.Equal(problemPaths(restored.Problems), []string{"a-lost", "b"}) {
		t.Errorf("%+v", restored)
	}
}

func TestAFileThatChangesBetweenItsNamesIsReadAgain(t *testing.T) {
	dir, v := folderOf(t, "a", "b"), newVolume(t)
	check(t, os.Link(dir+"/a", dir+"/c"))
	must.Get(v.read(&Source{Path: dir, Withhold: func(path string, _ []byte) string {
		if path == dir+"/b" {
			check(t, os.WriteFile(dir+"/a", []byte("new"), 0))
		}
		return ""
	}}))
	if v.text("a") != body("a") || v.text("c") != "new" || bytes.Equal(v.find("a").HardLink, v.find("c").HardLink) {
		t.Errorf("%+v", v.find("c"))
	}
}
