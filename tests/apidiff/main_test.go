package main

import (
	"os"
	"slices"
	"testing"
	"testing/fstest"
)

func writeModule(t *testing.T, files map[string]string) string {
	tree := fstest.MapFS{"go.mod": {Data: []byte("module example.org/m\ngo 1.26\n")}}
	for name, text := range files {
		tree[name] = &fstest.MapFile{Data: []byte(text)}
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, tree); err != nil {
		t.Fatal(err)
	}
	return dir
}

func TestFindBreaks(t *testing.T) {
	release := writeModule(t, map[string]string{
		"docs/api.md":     "Call `other.Documented`.",
		"internal/a/a.go": `package a; type Policy struct{ Last, Daily int }`,
		"other/other.go": `package other
			func Documented() {}
			func Undocumented() {}
			type Exposed struct{ Kept, Dropped int }
			type Hidden struct{ Dropped int }`,
		"client/client.go": `package client
			import ("example.org/m/internal/a"; "example.org/m/other")
			type Policy = a.Policy
			type Moved struct{ Keep Policy }
			func (Moved) Get() other.Exposed { return other.Exposed{} }
			func (Moved) Gone() {}
			type Source interface{ Read() }
			type Key struct{ ID int }
			const Limit, Same = 1, 2
			func NewKeeper() {}
			func Put(int) {}`,
	})
	tree := writeModule(t, map[string]string{
		"internal/b/b.go": `package b
			import "example.org/m/other"
			type Rules struct{ Last, Added int }
			type Moved struct{ Keep Rules }
			func (Moved) Get() other.Exposed { return other.Exposed{} }`,
		"other/other.go": `package other; type Exposed struct{ Kept int }`,
		"client/client.go": `package client
			import "example.org/m/internal/b"
			type Policy = b.Rules
			type Moved = b.Moved
			type Source interface{ Read(); Close() }
			type Key struct{ ID int; more []int }
			const Limit, Same = 3, 2
			func Put(string) {}
			func Added() {}`,
	})
	breaks, err := findBreaks(release, tree)
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, b := range withoutListed(breaks, "`client.NewKeeper` has moved. See client.Put, and `client.Moved`.") {
		got = append(got, b.symbol)
	}
	want := []string{
		"client.Key", "client.Limit", "client.Moved.Gone", "client.Policy.Daily", "client.Put", "client.Source.Close",
		"other.Documented", "other.Exposed.Dropped",
	}
	if !slices.Equal(got, want) || len(breaks) != len(want)+1 {
		t.Errorf("got %v, want %v and client.NewKeeper", breaks, want)
	}
}
