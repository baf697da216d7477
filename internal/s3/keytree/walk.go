package keytree

import (
	"context"
	"iter"
	"strings"

	"github.com/storna/storna/client"
)

// An Item is a key and its file. With no File, it stands for the one or more keys that begin with Key.
type Item struct {
	Key  string
	File *client.Entry
}

type walker struct {
	ctx   context.Context
	yield func(Item, error) bool
	whole func(prefix string) bool
}

// Plain yields in order the keys that lie at their own paths, from the first that is not before from.
// A folder that whole accepts, by its path and a slash, is yielded as one item and is not read.
func (t Tree) Plain(ctx context.Context, from string, whole func(prefix string) bool) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		if t.Root != nil {
			walker{ctx, yield, whole}.plain(t.Root, "", from)
		}
	}
}

func (w walker) fail(err error) bool {
	w.yield(Item{}, err)
	return false
}

// plain holds each folder back until its turn: by name "a" comes before "a.txt", but by key "a/b" comes after.
func (w walker) plain(folder *client.Entry, prefix, from string) bool {
	first, _, nested := strings.Cut(from, "/")
	if nested {
		first += "/"
	}
	var waiting []*client.Entry // the last is due first
	for end := 1; end < len(first); end++ {
		if first[end] > '/' {
			continue
		}
		if e, err := child(w.ctx, folder, first[:end]); err != nil {
			return w.fail(err)
		} else if e != nil && e.Mode().IsDir() {
			waiting = append(waiting, e)
		}
	}
	enterUpTo := func(due func(name string) bool) bool {
		for last := len(waiting) - 1; last >= 0 && due(waiting[last].Name()); last-- {
			if !w.enter(waiting[last], prefix, from) {
				return false
			}
			waiting = waiting[:last]
		}
		return true
	}
	// What is due already must not wait for, or fail with, a page that follows it.
	if !enterUpTo(func(name string) bool { return name+"/" == first }) {
		return false
	}
	for e, err := range folder.Children(w.ctx, first) {
		if err != nil {
			return w.fail(err)
		}
		next := e.Name()
		if !enterUpTo(func(name string) bool { return name+"/" < next }) {
			return false
		}
		if e.Mode().IsDir() {
			waiting = append(waiting, e)
		} else if e.Mode().IsRegular() && prefix+next != oddFolder && !w.yield(Item{prefix + next, e}, nil) {
			return false
		}
	}
	return enterUpTo(func(string) bool { return true })
}

func (w walker) enter(folder *client.Entry, prefix, from string) bool {
	name := folder.Name() + "/"
	if files, _, _ := folder.Below(); files == 0 || prefix+name == oddFolder+"/" {
		return true
	}
	rest, within := strings.CutPrefix(from, name)
	if !within {
		rest = ""
	}
	if rest == "" && w.whole(prefix+name) {
		return w.yield(Item{Key: prefix + name}, nil)
	}
	return w.plain(folder, prefix+name, rest)
}

// Odd is Plain for the keys in the odd folder.
func (t Tree) Odd(ctx context.Context, from string) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		w := walker{ctx: ctx, yield: yield}
		if folder, err := child(ctx, t.Root, oddFolder); err != nil {
			w.fail(err)
		} else if folder != nil && folder.Mode().IsDir() {
			w.odd(folder, "", from)
		}
	}
}

func (w walker) odd(folder *client.Entry, prefix, from string) bool {
	for e, err := range folder.Children(w.ctx, escape(from[:min(len(from), oddPiece)])) {
		if err != nil {
			return w.fail(err)
		}
		switch piece := pieceOf(e); {
		case piece == "":
		case e.Mode().IsDir():
			rest, within := strings.CutPrefix(from, piece)
			if !within {
				rest = ""
			}
			if !w.odd(e, prefix+piece, rest) {
				return false
			}
		case piece >= from && !w.yield(Item{prefix + piece, e}, nil):
			return false
		}
	}
	return true
}
