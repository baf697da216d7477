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

// plain yields the keys in a folder, and returns false once the walk is to stop. It holds each subfolder back
// until its turn: by name "a" comes before "a.txt", but by key "a/b" comes after.
func (w walker) plain(folder *client.Entry, prefix, from string) bool {
	first, _, nested := strings.Cut(from, "/")
	if nested {
		first += "/"
	}
	waiting, err := w.heldBackAt(folder, first) // the last is due first
	if err != nil {
		return w.fail(err)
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
		switch {
		case e.Mode().IsDir():
			waiting = append(waiting, e)
		case e.Mode().IsRegular() && prefix+next != oddFolder:
			if !w.yield(Item{prefix + next, e}, nil) {
				return false
			}
		}
	}
	return enterUpTo(func(string) bool { return true })
}

// heldBackAt returns the subfolders whose names come before first, but whose keys do not.
func (w walker) heldBackAt(folder *client.Entry, first string) (held []*client.Entry, err error) {
	for end := 1; end < len(first); end++ {
		if first[end] > '/' {
			continue
		}
		e, err := child(w.ctx, folder, first[:end])
		if err != nil {
			return nil, err
		}
		if e != nil && e.Mode().IsDir() {
			held = append(held, e)
		}
	}
	return held, nil
}

// startWithin returns what follows prefix in from. If from lies before prefix, the walk takes all that is under it.
func startWithin(from, prefix string) string {
	rest, within := strings.CutPrefix(from, prefix)
	if !within {
		return ""
	}
	return rest
}

func (w walker) enter(folder *client.Entry, prefix, from string) bool {
	name := folder.Name() + "/"
	files, _, _ := folder.Below()
	if files == 0 || prefix+name == oddFolder+"/" {
		return true
	}
	rest := startWithin(from, name)
	if rest == "" && w.whole(prefix+name) {
		return w.yield(Item{Key: prefix + name}, nil)
	}
	return w.plain(folder, prefix+name, rest)
}

// Odd is Plain for the keys in the odd folder.
func (t Tree) Odd(ctx context.Context, from string) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		w := walker{ctx: ctx, yield: yield}
		folder, err := child(ctx, t.Root, oddFolder)
		if err != nil {
			w.fail(err)
			return
		}
		if folder != nil && folder.Mode().IsDir() {
			w.odd(folder, "", from)
		}
	}
}

func (w walker) odd(folder *client.Entry, prefix, from string) bool {
	firstPiece := from[:min(len(from), oddPiece)]
	for e, err := range folder.Children(w.ctx, escape(firstPiece)) {
		if err != nil {
			return w.fail(err)
		}
		piece := pieceOf(e)
		if piece == "" {
			continue
		}
		goOn := true
		if e.Mode().IsDir() {
			goOn = w.odd(e, prefix+piece, startWithin(from, piece))
		} else if piece >= from {
			goOn = w.yield(Item{prefix + piece, e}, nil)
		}
		if !goOn {
			return false
		}
	}
	return true
}
